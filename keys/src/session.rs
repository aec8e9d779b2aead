//! How the cookies of a session belong together. The library's `docs/format.md` specifies them.

use sealstore::seal::Opened;

const POINTER: u8 = 2;
const IDENTITY: u8 = 4;
const MARKER: u8 = 5;
const ANONYMOUS: u8 = 6;

/// The name of one of the `session` store's blobs.
#[derive(Clone, Copy, PartialEq)]
pub struct SessionCookie<'a> {
    /// The store's own cookie name, with its prefix.
    store: &'a str,
    part: Part,
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    Identity,
    Data(u8),
    Activity(u8),
    Anonymous,
    AnonymousActivity,
    Records,
}

/// What a blob is bound to, as far as the pasted cookies tell.
pub enum Binding<'a> {
    None,
    /// The id of one of these sessions. There are several if a name came twice.
    OneOf(Vec<&'a [u8]>),
    /// The id of a session that the browser no longer has.
    LeftOver,
    /// An id that would be in the cookie of this name.
    Unknown(String),
}

/// The session cookies that were pasted, each with its plaintext if it opens without a binding.
#[derive(Default)]
pub struct Sessions<'a>(Vec<(SessionCookie<'a>, Option<Opened>)>);

/// The start of an identity, a marker or an anonymous session.
enum Form<'a> {
    Marker,
    OnServer,
    InCookies { tag: u8, id: &'a [u8] },
}

/// The application that a cookie's name gives, if any, and the store's name with any suffix.
pub fn app_and_store(cookie: &str) -> (Option<&str>, &str) {
    let bare = cookie.strip_prefix("__Host-").or(cookie.strip_prefix("__Secure-"));
    let bare = bare.unwrap_or(cookie);
    bare.split_once('~').map_or((None, bare), |(app, store)| (Some(app), store))
}

impl<'a> SessionCookie<'a> {
    /// `None` for any other store's cookie, and for a later chunk.
    pub fn named(name: &'a str) -> Option<Self> {
        let (store, suffix) = name.split_at(name.find('.').unwrap_or(name.len()));
        let part = match *suffix.as_bytes() {
            [] => Part::Identity,
            [b'.', b'd', tag @ b'0'..=b'9'] => Part::Data(tag - b'0'),
            [b'.', b't', tag @ b'0'..=b'9'] => Part::Activity(tag - b'0'),
            [b'.', b'a'] => Part::Anonymous,
            [b'.', b't', b'a'] => Part::AnonymousActivity,
            [b'.', b'r'] => Part::Records,
            _ => return None,
        };
        (app_and_store(store).1 == "session").then_some(Self { store, part })
    }

    /// That of its purpose, which leaves the tag out.
    pub fn label(self) -> String {
        let suffix = match self.part {
            Part::Identity => "",
            Part::Data(_) => ".d",
            Part::Activity(_) | Part::AnonymousActivity => ".t",
            Part::Anonymous => ".a",
            Part::Records => ".r",
        };
        format!("cookie:{}{suffix}", self.store)
    }

    fn sibling(self, part: Part) -> Self {
        Self { part, ..self }
    }
}

impl<'a> Sessions<'a> {
    pub fn add(&mut self, cookie: SessionCookie<'a>, opened: Option<Opened>) {
        self.0.push((cookie, opened));
    }

    pub fn binding(&self, cookie: SessionCookie<'_>) -> Binding<'_> {
        let (holder, suffix, wanted) = match cookie.part {
            Part::Data(tag) | Part::Activity(tag) => (Part::Identity, "", Some(tag)),
            Part::AnonymousActivity => (Part::Anonymous, ".a", None),
            _ => return Binding::None,
        };
        let forms = self.forms(cookie.sibling(holder));
        let ids: Vec<_> = forms
            .iter()
            .filter_map(|form| match *form {
                Some(Form::InCookies { tag, id }) if wanted.is_none_or(|it| it == tag) => Some(id),
                _ => None,
            })
            .collect();
        // A holder that does not open here may be the one that has the id.
        let is_all_known = forms.iter().all(Option::is_some);
        let has_identity = self.forms(cookie.sibling(Part::Identity)).iter().any(Option::is_some);
        if !ids.is_empty() {
            Binding::OneOf(ids)
        } else if is_all_known && (has_identity || !forms.is_empty()) {
            Binding::LeftOver
        } else {
            Binding::Unknown([cookie.store, suffix].concat())
        }
    }

    /// What an opened cookie is, where its name does not say. It gives none of the content away.
    pub fn describe(&self, cookie: SessionCookie<'_>, plaintext: &[u8]) -> Option<String> {
        let text = match (cookie.part, Form::parse(cookie.part, plaintext)) {
            // A single-cookie session, which is reported like any other store.
            (Part::Identity, None) => return None,
            (_, None) if plaintext.first() == Some(&POINTER) => {
                "It points to a record on a server, which is not checked."
            }
            (_, Some(Form::Marker)) => "It marks a sign-out.",
            (_, Some(Form::OnServer)) => "It names a session on a server, which is not checked.",
            (Part::Identity, Some(Form::InCookies { tag, .. })) => {
                let (data, store) = (cookie.sibling(Part::Data(tag)), cookie.store);
                return Some(if self.0.iter().any(|(pasted, _)| *pasted == data) {
                    format!("It is a signed-in identity, whose data is {store}.d{tag}.")
                } else {
                    format!("It is a signed-in identity, and is no session without {store}.d{tag}.")
                });
            }
            (_, Some(Form::InCookies { .. })) => "It is an anonymous session.",
            (_, None) => return None,
        };
        Some(text.into())
    }

    /// One for each copy of `cookie`.
    fn forms(&self, cookie: SessionCookie<'_>) -> Vec<Option<Form<'_>>> {
        let copies = self.0.iter().filter(|(pasted, _)| *pasted == cookie);
        copies.map(|(_, opened)| Form::parse(cookie.part, &opened.as_ref()?.plaintext)).collect()
    }
}

impl<'a> Form<'a> {
    fn parse(part: Part, mut plaintext: &'a [u8]) -> Option<Self> {
        let rest = &mut plaintext;
        let kind = *rest.split_off_first()?;
        if !matches!(
            (part, kind),
            (Part::Identity, IDENTITY | MARKER) | (Part::Anonymous, ANONYMOUS)
        ) {
            return None;
        }
        let (_order, tag) = (number(rest)?, *rest.split_off_first()?);
        let has_domain = *rest.split_off_first()? == 1;
        if has_domain {
            string(rest)?;
        }
        if kind == MARKER {
            return Some(Self::Marker);
        }
        let (id, _ends, has_details) = (string(rest)?, number(rest)?, *rest.first()? == 1);
        Some(if has_details { Self::InCookies { tag, id } } else { Self::OnServer })
    }
}

/// Takes an unsigned LEB128 off the front.
fn number(bytes: &mut &[u8]) -> Option<u64> {
    let digits = bytes.split_off(..=bytes.iter().take(10).position(|&byte| byte < 128)?)?;
    Some(digits.iter().rfold(0, |number, &byte| number << 7 | u64::from(byte & 127)))
}

fn string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(number(bytes)?).ok()?;
    bytes.split_off(..length)
}
