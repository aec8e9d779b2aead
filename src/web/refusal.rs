//! Why a guard has refused a request, and how an API's caller is told.

use http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use serde::Serialize;

use super::errors::{SCHEME, plain};
use super::return_to::encode;
use crate::cookies::metadata::accepts;
use crate::encoding::to_json;
use crate::state::{Reason, Session};
use crate::{Error, Result};

/// The parameter that tells the sign-in page of a method.
const METHOD: &str = "method";
const MAX_METHODS: usize = 16;

/// Why a [`Guard`](super::Guard) does not let a request through.
///
/// On the sign-in page it is an extractor, which says why the user has been sent there. As JSON it
/// is an object such as `{"error": "signed_out", "reason": "idle"}`.
///
/// ```
/// use sealstore::{Reason, Refusal};
///
/// async fn sign_in_page(why: Refusal) -> &'static str {
///     match why {
///         Refusal::SignedOut { reason: Reason::Idle } => "Your session has expired.",
///         Refusal::Pending => "Enter your code.",
///         Refusal::AuthenticateAgain { .. } => "Confirm that it is you.",
///         _ => "Please sign in.",
///     }
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "error", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Refusal {
    /// Nobody is signed in.
    SignedOut {
        /// It is never [`Reason::Pending`].
        reason: Reason,
    },
    /// A sign-in waits for its second step.
    Pending,
    /// The user is signed in, and has not authenticated [recently](super::Guard::recent) enough.
    AuthenticateAgain {
        /// Any one of these will do. On the sign-in page they come from the address, so anyone may
        /// have chosen them, and there are none if a signed-in user has just opened that page.
        methods: Vec<String>,
    },
    /// The user is signed in, and may not do this.
    Forbidden,
}

impl Refusal {
    /// `None` if someone is signed in.
    pub(super) async fn of_visitor(session: &Session) -> Result<Option<Self>> {
        Ok(session.why_signed_out().await?.map(|reason| match reason {
            Reason::Pending => Self::Pending,
            reason => Self::SignedOut { reason },
        }))
    }

    /// For the sign-in page, whose address has `query`.
    pub(super) async fn on_page(session: &Session, query: &str) -> Result<Self> {
        let named = form_urlencoded::parse(query.as_bytes()).filter(|(name, _)| name == METHOD);
        let methods = named.take(MAX_METHODS).map(|(_, method)| method.into()).collect();
        Ok(Self::of_visitor(session).await?.unwrap_or(Self::AuthenticateAgain { methods }))
    }

    /// What the sign-in page cannot learn from the session, as further parameters.
    pub(super) fn parameters(&self) -> String {
        let Self::AuthenticateAgain { methods } = self else { return String::new() };
        methods.iter().map(|method| format!("&{METHOD}={}", encode(method))).collect()
    }

    /// A 401 or a 403, in JSON if the request asks for that.
    pub(super) fn answer(&self, request: &HeaderMap) -> Result<Response<String>> {
        let signed_out = || format!("{}\n", Error::NotSignedIn);
        let (text, details) = match self {
            Self::SignedOut { reason } => {
                (signed_out(), Some(format!(r#"error="signed_out", reason="{reason}""#)))
            }
            Self::Pending => (signed_out(), Some(r#"error="pending""#.into())),
            Self::AuthenticateAgain { methods } => {
                let methods = methods.iter().map(|it| encode(it)).collect::<Vec<_>>().join(" ");
                let details = format!(r#"error="authenticate_again", methods="{methods}""#);
                ("authenticate again first\n".into(), Some(details))
            }
            Self::Forbidden => ("you may not do this\n".into(), None),
        };
        let mut response = plain(StatusCode::FORBIDDEN, text);
        if let Some(details) = details {
            let challenge = HeaderValue::try_from(format!("{SCHEME} {details}"));
            let challenge = challenge.unwrap_or(HeaderValue::from_static(SCHEME));
            *response.status_mut() = StatusCode::UNAUTHORIZED;
            response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        }
        if accepts(request, "application/json") {
            *response.body_mut() = to_json(self)?;
            let json = HeaderValue::from_static("application/json");
            response.headers_mut().insert(CONTENT_TYPE, json);
        }
        Ok(response)
    }
}
