//! How the pasted cookies of a session belong together. The library reads their names and forms.

use sealstore::inspect::{CookieName, Form, Part};
use sealstore::seal::Opened;

/// What a blob is bound to, as far as the pasted cookies tell.
pub enum Binding<'a> {
    None,
    /// The id of one of these sessions. There are several if a name came twice.
    OneOf(Vec<&'a str>),
    /// The id of a session that the browser no longer has.
    LeftOver,
    /// An id that would be in the cookie of this name.
    Unknown(String),
}

/// The session cookies that were pasted, each with its plaintext if it opens without a binding.
#[derive(Default)]
pub struct Sessions<'a>(Vec<(CookieName<'a>, Option<Opened>)>);

impl<'a> Sessions<'a> {
    pub fn add(&mut self, cookie: CookieName<'a>, opened: Option<Opened>) {
        self.0.push((cookie, opened));
    }

    pub fn binding(&self, cookie: CookieName<'_>) -> Binding<'_> {
        let (holder, wanted) = match cookie.part {
            Some(Part::Data(tag) | Part::Activity(tag)) => (Part::Identity, Some(tag)),
            Some(Part::AnonymousActivity) => (Part::Anonymous, None),
            _ => return Binding::None,
        };
        let forms = self.forms(cookie, holder);
        let ids: Vec<_> = forms
            .iter()
            .filter_map(|form| match *form {
                Some(Form::InCookies { tag, id }) if wanted.is_none_or(|it| it == tag) => Some(id),
                _ => None,
            })
            .collect();
        // A holder that does not open here may be the one that has the id.
        let is_all_known = forms.iter().all(Option::is_some);
        let has_identity = self.forms(cookie, Part::Identity).iter().any(Option::is_some);
        if !ids.is_empty() {
            Binding::OneOf(ids)
        } else if is_all_known && (has_identity || !forms.is_empty()) {
            Binding::LeftOver
        } else {
            Binding::Unknown(cookie.sibling(holder))
        }
    }

    /// What an opened cookie is, where its name does not say. It gives none of the content away.
    pub fn describe(&self, cookie: CookieName<'_>, plaintext: &[u8]) -> Option<String> {
        let part = cookie.part?;
        let text = match (part, Form::parse(part, plaintext)?) {
            // A single-cookie session, which is reported like any other store.
            (Part::Identity, Form::Pointer) => return None,
            (_, Form::Pointer) => "It points to a record on a server, which is not checked.",
            (_, Form::Marker) => "It marks a sign-out.",
            (_, Form::OnServer) => "It names a session on a server.",
            (Part::Identity, Form::InCookies { tag, .. }) => {
                let data = cookie.sibling(Part::Data(tag));
                return Some(match self.copies(cookie, Part::Data(tag)).first() {
                    Some(_) => format!("It is a signed-in identity, whose data is {data}."),
                    None => {
                        format!("It is a signed-in identity, and is no session without {data}.")
                    }
                });
            }
            (_, Form::InCookies { .. }) => "It is an anonymous session.",
        };
        Some(text.into())
    }

    /// Each copy of `part` in the store of `cookie`.
    fn copies(&self, cookie: CookieName<'_>, part: Part) -> Vec<Option<&Opened>> {
        let wanted = CookieName { part: Some(part), ..cookie };
        let copies = self.0.iter().filter(|(pasted, _)| *pasted == wanted);
        copies.map(|(_, opened)| opened.as_ref()).collect()
    }

    fn forms(&self, cookie: CookieName<'_>, part: Part) -> Vec<Option<Form<'_>>> {
        let copies = self.copies(cookie, part).into_iter();
        // The id behind a pointer is not known here.
        let forms = copies.map(|opened| Form::parse(part, &opened?.plaintext));
        forms.map(|form| form.filter(|form| !matches!(form, Form::Pointer))).collect()
    }
}
