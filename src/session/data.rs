//! The application's fields. Each write makes a copy, so they share one buffer.

use std::fmt;
use std::ops::Range;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde::{Deserialize, Serialize, Serializer};

/// JSON by field, in byte order of the names.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Data {
    /// Each name, followed by its value.
    text: String,
    /// Where each name begins, where it ends, and where its value ends.
    bounds: Vec<[usize; 3]>,
}

impl Data {
    /// None yet, with room for what most sessions hold.
    pub(super) fn with_room() -> Self {
        Self { text: String::with_capacity(512), bounds: Vec::with_capacity(8) }
    }

    /// A copy with room for a small change.
    pub(super) fn editable(&self) -> Self {
        let mut text = String::with_capacity(self.text.len() + 128);
        text.push_str(&self.text);
        let mut bounds = Vec::with_capacity(self.bounds.len() + 2);
        bounds.extend_from_slice(&self.bounds);
        Self { text, bounds }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.bounds.is_empty()
    }

    pub(super) fn bytes(&self) -> usize {
        self.text.len()
    }

    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.bounds.iter().map(|&[start, mid, end]| (&self.text[start..mid], &self.text[mid..end]))
    }

    pub(super) fn get(&self, field: &str) -> Option<&str> {
        let [_, mid, end] = self.bounds[self.position(field).ok()?];
        Some(&self.text[mid..end])
    }

    pub(super) fn insert(&mut self, field: &str, json: &str) {
        // Fields are stored in order, so this is what reading them does.
        if self.bounds.last().is_none_or(|last| self.name(last) < field.as_bytes()) {
            let start = self.text.len();
            self.text.push_str(field);
            self.text.push_str(json);
            return self.bounds.push([start, start + field.len(), self.text.len()]);
        }
        let at = self.position(field).unwrap_or_else(|at| {
            let start = self.bounds[at][0];
            self.splice(start..start, field, at);
            self.bounds.insert(at, [start, start + field.len(), start + field.len()]);
            at
        });
        let [_, mid, end] = self.bounds[at];
        self.splice(mid..end, json, at + 1);
        self.bounds[at][2] = mid + json.len();
    }

    pub(super) fn remove(&mut self, field: &str) {
        if let Ok(at) = self.position(field) {
            let [start, _, end] = self.bounds.remove(at);
            self.splice(start..end, "", at);
        }
    }

    fn position(&self, field: &str) -> Result<usize, usize> {
        self.bounds.binary_search_by(|bounds| self.name(bounds).cmp(field.as_bytes()))
    }

    fn name(&self, &[start, mid, _]: &[usize; 3]) -> &[u8] {
        &self.text.as_bytes()[start..mid]
    }

    /// Replaces `range` of the text, which moves the fields from `later` on.
    fn splice(&mut self, range: Range<usize>, new: &str, later: usize) {
        for bound in self.bounds[later..].iter_mut().flatten() {
            *bound = *bound + new.len() - range.len();
        }
        self.text.replace_range(range, new);
    }
}

/// The form in a cookie: a map of text to text.
impl Serialize for Data {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl<'de> Deserialize<'de> for Data {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Pairs)
    }
}

struct Pairs;

impl<'de> Visitor<'de> for Pairs {
    type Value = Data;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a session's fields")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Data, A::Error> {
        let mut data = Data::with_room();
        while let Some((field, json)) = map.next_entry()? {
            data.insert(field, json);
        }
        Ok(data)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_behaves_as_a_map(steps: Vec<(u8, Option<String>)>) {
            let (mut data, mut map) = (Data::default(), BTreeMap::new());
            for (field, json) in steps {
                let field = "é".repeat(usize::from(field % 3)) + &(field % 5).to_string();
                match json {
                    Some(json) => {
                        data.insert(&field, &json);
                        map.insert(field.clone(), json);
                    }
                    None => {
                        data.remove(&field);
                        map.remove(&field);
                    }
                }
                prop_assert_eq!(data.get(&field), map.get(&field).map(String::as_str));
                prop_assert!(data.iter().eq(map.iter().map(|(field, json)| (&**field, &**json))));
            }
        }
    }
}
