//! How a store's cookies are named, and the attributes that they carry.

use std::fmt::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayString;

use super::request::SameSite;
use crate::encoding::{append_base64, base64_len};
use crate::seal::Purpose;
use crate::{Error, Result, Sealer, ServerStorage};

/// The name of the store in which a layer keeps its sessions.
pub(crate) const SESSION_STORE: &str = "session";

const HOST: &str = "__Host-";
const SECURE: &str = "__Secure-";
// Under the same name, a cookie that is not partitioned could never be removed.
const HOST_PARTITIONED: &str = "__Host-embed+";
const SECURE_PARTITIONED: &str = "__Secure-embed+";
/// What a cookie's name can begin with, the longer first.
pub(crate) const PREFIXES: [&str; 4] = [HOST_PARTITIONED, SECURE_PARTITIONED, HOST, SECURE];

/// Which hosts and schemes get the cookies.
#[derive(Debug)]
pub(crate) struct Scope {
    pub(crate) secure: bool,
    pub(crate) domain: Option<String>,
    pub(crate) partitioned: bool,
}

pub(crate) fn is_domain(name: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
    };
    let is_address = name.parse::<std::net::IpAddr>().is_ok();
    name.len() <= 253 && name.contains('.') && name.split('.').all(is_label) && !is_address
}

impl Scope {
    pub(crate) fn check(&self) -> Result<()> {
        match &self.domain {
            _ if self.partitioned && !self.secure => Err(Error::Config(
                "browsers drop a `Partitioned` cookie over plain HTTP; leave out \
                 `insecure_plain_http`, which `localhost` does not need in Chromium or Firefox"
                    .into(),
            )),
            Some(domain) if !self.bare_domain().is_some_and(is_domain) => {
                Err(Error::Config(format!(
                    "browsers drop a cookie for the domain {domain:?}; \
                     give a name such as `example.org`, with no scheme, port or path"
                )))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn bare_domain(&self) -> Option<&str> {
        self.domain.as_deref().map(|domain| domain.strip_prefix('.').unwrap_or(domain))
    }

    pub(crate) fn prefix(&self) -> &'static str {
        match (self.secure, &self.domain) {
            (true, None) if self.partitioned => HOST_PARTITIONED,
            (true, Some(_)) if self.partitioned => SECURE_PARTITIONED,
            (true, None) => HOST,
            (true, Some(_)) => SECURE,
            (false, _) => "",
        }
    }

    /// All but `Domain` and `Max-Age`.
    pub(crate) fn attributes(&self, same_site: SameSite) -> String {
        let same_site = match same_site {
            SameSite::Strict => "Strict",
            SameSite::Lax => "Lax",
            SameSite::None => "None",
        };
        let secure = if self.secure { "; Secure" } else { "" };
        let partitioned = if self.partitioned { "; Partitioned" } else { "" };
        format!("; HttpOnly; SameSite={same_site}{secure}; Path=/{partitioned}")
    }
}

type Accepts = fn(&[u8]) -> bool;

/// One kind of blob in cookies. Most stores have one, and the `session` store has several.
#[derive(Clone)]
pub(crate) struct CookieSpec {
    /// The name of the store's own cookie. All of the store's names begin with it.
    pub(crate) store: String,
    pub(crate) name: String,
    /// Whether one more character follows `name`.
    pub(crate) tagged: bool,
    /// How many of its bytes the browser budget does not count.
    pub(crate) uncounted: usize,
    pub(crate) attributes: String,
    pub(crate) domain: Option<String>,
    pub(crate) same_site: SameSite,
    pub(crate) persistent: bool,
    pub(crate) lifetime: Duration,
    pub(crate) sealer: Sealer,
    pub(crate) purpose: Purpose,
    /// The same purpose with a longer life, and the plaintexts that may have that.
    pub(crate) lasting: Option<(Purpose, Accepts)>,
    pub(crate) reseal: bool,
    pub(crate) overflow: Option<Arc<dyn ServerStorage>>,
    /// How long a blob on that server stays for requests that are under way, once it is replaced.
    pub(crate) grace: Duration,
}

impl CookieSpec {
    /// The name of a blob that has no tag.
    pub(crate) fn untagged(&self) -> Name<'_> {
        Name { spec: self, tag: None }
    }

    /// The tag in a cookie's name and what follows that, if the name begins as ours do.
    pub(crate) fn split<'n>(&self, name: &'n [u8]) -> Option<(Option<u8>, &'n [u8])> {
        match (self.tagged, name.strip_prefix(self.name.as_bytes())?) {
            (true, [tag, rest @ ..]) if tag.is_ascii_alphanumeric() => Some((Some(*tag), rest)),
            (true, _) => None,
            (false, rest) => Some((None, rest)),
        }
    }

    /// These cookies as they are without `share_with_subdomains`, if that is set and renames them.
    pub(crate) fn host_only(&self) -> Option<Arc<Self>> {
        let rename = |name: &str| Some([HOST, name.strip_prefix(SECURE)?].concat());
        let (store, name) = (rename(&self.store)?, rename(&self.name)?);
        Some(Arc::new(Self { store, name, domain: None, ..self.clone() }))
    }

    /// `Max-Age` and not `Expires`, so that the browser's clock does not matter.
    pub(crate) fn max_age(&self, lifetime: Duration) -> Option<u64> {
        self.persistent.then(|| lifetime.as_secs() + u64::from(lifetime.subsec_nanos() > 0))
    }
}

impl fmt::Debug for CookieSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CookieSpec")
            .field("name", &self.name)
            .field("attributes", &self.attributes)
            .field("domain", &self.domain)
            .field("lifetime", &self.lifetime)
            .finish_non_exhaustive()
    }
}

/// What one blob's cookies are called. A request does not show their domain.
#[derive(Clone, Copy)]
pub(crate) struct Name<'a> {
    pub(crate) spec: &'a CookieSpec,
    pub(crate) tag: Option<u8>,
}

impl Name<'_> {
    pub(super) fn len(self) -> usize {
        self.spec.name.len() + usize::from(self.tag.is_some())
    }
}

/// Where one blob is in the browser. A browser tells cookies of one name apart by their domain.
#[derive(Clone)]
pub(crate) struct Address {
    pub(crate) spec: Arc<CookieSpec>,
    pub(super) tag: Option<u8>,
    /// The domain, if it is that of an earlier setting.
    elsewhere: Option<Option<String>>,
}

impl Address {
    pub(crate) fn new(spec: &Arc<CookieSpec>, tag: Option<u8>) -> Self {
        Self { spec: spec.clone(), tag, elsewhere: None }
    }

    pub(crate) fn at(mut self, domain: Option<&str>) -> Self {
        self.elsewhere = (domain != self.spec.domain.as_deref()).then(|| domain.map(Into::into));
        self
    }

    pub(crate) fn name(&self) -> Name<'_> {
        Name { spec: &self.spec, tag: self.tag }
    }

    pub(crate) fn is_elsewhere(&self) -> bool {
        self.elsewhere.is_some()
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        self.spec.name == other.spec.name
            && self.tag == other.tag
            && self.domain() == other.domain()
    }

    fn domain(&self) -> Option<&str> {
        self.elsewhere.as_ref().unwrap_or(&self.spec.domain).as_deref()
    }

    pub(super) fn name_len(&self) -> usize {
        self.name().len()
    }

    /// The length of what follows the value in a `Set-Cookie` line.
    pub(super) fn attributes_len(&self, max_age: Option<u64>) -> usize {
        let digits = |seconds: u64| seconds.checked_ilog10().map_or(1, |log| log as usize + 1);
        self.spec.attributes.len()
            + self.domain().map_or(0, |domain| "; Domain=".len() + domain.len())
            + max_age.map_or(0, |seconds| "; Max-Age=".len() + digits(seconds))
    }

    /// A `Set-Cookie` value. The cookie holds `text`, and then `bytes` in base64.
    pub(crate) fn line(
        &self,
        suffix: &str,
        text: &str,
        bytes: &[u8],
        max_age: Option<u64>,
    ) -> Vec<u8> {
        // Exact, since a header value with room to spare takes another allocation.
        let value_len = text.len() + base64_len(bytes.len());
        let mut line = Vec::with_capacity(
            self.name_len() + suffix.len() + "=".len() + value_len + self.attributes_len(max_age),
        );
        line.extend_from_slice(self.spec.name.as_bytes());
        line.extend(self.tag);
        [suffix, "=", text].iter().for_each(|part| line.extend_from_slice(part.as_bytes()));
        append_base64(bytes, &mut line);
        line.extend_from_slice(self.spec.attributes.as_bytes());
        if let Some(domain) = self.domain() {
            line.extend_from_slice(b"; Domain=");
            line.extend_from_slice(domain.as_bytes());
        }
        if let Some(seconds) = max_age {
            let mut ending = ArrayString::<32>::new();
            _ = write!(ending, "; Max-Age={seconds}");
            line.extend_from_slice(ending.as_bytes());
        }
        line
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.spec.fmt(f)
    }
}
