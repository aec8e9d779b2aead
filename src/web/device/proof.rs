//! A browser's signed answer to a challenge. Everything here may come from anyone.

use http::{HeaderMap, HeaderValue};
use ring::signature::{ECDSA_P256_SHA256_FIXED, RSA_PKCS1_2048_8192_SHA256};
use ring::signature::{RsaPublicKeyComponents, UnparsedPublicKey};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::encoding::from_base64;

const MAX_HEADER: usize = 4096;

/// The request is not what the specification describes.
#[derive(Debug)]
pub(super) struct Malformed;

/// A public key. The order of the variants is stored.
#[derive(Serialize, Deserialize)]
pub(super) enum Key {
    /// An uncompressed point on P-256.
    Es256(Vec<u8>),
    Rs256 {
        n: Vec<u8>,
        e: Vec<u8>,
    },
}

#[derive(Clone, Copy, Deserialize)]
enum Algorithm {
    #[serde(rename = "ES256")]
    Es256,
    #[serde(rename = "RS256")]
    Rs256,
}

#[derive(Deserialize)]
struct Header {
    alg: Algorithm,
    typ: Option<String>,
    jwk: Option<Jwk>,
    crit: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(tag = "kty")]
enum Jwk {
    #[serde(rename = "EC")]
    Curve { crv: String, x: String, y: String },
    #[serde(rename = "RSA")]
    Rsa { n: String, e: String },
}

#[derive(Deserialize)]
struct Claims {
    jti: String,
}

/// A JWT whose signature has not been checked.
pub(super) struct Proof {
    header: Header,
    pub(super) challenge: String,
    signed: String,
    signature: Vec<u8>,
}

/// The text of the header `name`. Chromium leaves out the quotes that the specification has.
pub(super) fn text(headers: &HeaderMap, name: &str) -> Result<Option<String>, Malformed> {
    let mut all = headers.get_all(name).iter();
    match (all.next(), all.next()) {
        (Some(value), None) if value.len() <= MAX_HEADER => {
            unquoted(value).map(Some).ok_or(Malformed)
        }
        (None, _) => Ok(None),
        _ => Err(Malformed),
    }
}

fn unquoted(value: &HeaderValue) -> Option<String> {
    let text = value.to_str().ok()?.trim();
    if !text.starts_with('"') {
        return Some(text.into());
    }
    let item: sfv::Item = sfv::Parser::new(text).parse().ok()?;
    Some(item.bare_item.as_string()?.as_str().into())
}

fn bytes(base64: &str) -> Result<Vec<u8>, Malformed> {
    from_base64(base64.as_bytes()).ok_or(Malformed)
}

fn json<T: DeserializeOwned>(base64: &str) -> Result<T, Malformed> {
    serde_json::from_slice(&bytes(base64)?).map_err(|_| Malformed)
}

impl Proof {
    pub(super) fn parse(jwt: &str) -> Result<Self, Malformed> {
        let (signed, signature) = jwt.rsplit_once('.').ok_or(Malformed)?;
        let (header, claims) = signed.split_once('.').ok_or(Malformed)?;
        let (header, Claims { jti }) = (json::<Header>(header)?, json(claims)?);
        if header.crit.is_some() || header.typ.as_ref().is_some_and(|typ| typ != "dbsc+jwt") {
            return Err(Malformed);
        }
        Ok(Self { header, challenge: jti, signed: signed.into(), signature: bytes(signature)? })
    }

    /// The key that it asks to register.
    pub(super) fn key(&self) -> Result<Key, Malformed> {
        let number =
            |text| Ok(bytes(text)?.into_iter().skip_while(|&it| it == 0).collect::<Vec<_>>());
        match self.header.jwk.as_ref().ok_or(Malformed)? {
            Jwk::Curve { crv, x, y } => {
                let (x, y) = (bytes(x)?, bytes(y)?);
                let is_p256 = crv == "P-256" && x.len() == 32 && y.len() == 32;
                is_p256.then(|| Key::Es256([vec![4], x, y].concat()))
            }
            Jwk::Rsa { n, e } => {
                let (n, e) = (number(n)?, number(e)?);
                ((256..=512).contains(&n.len()) && e.len() <= 5).then_some(Key::Rs256 { n, e })
            }
        }
        .ok_or(Malformed)
    }

    pub(super) fn is_signed_by(&self, key: &Key) -> bool {
        let (message, signature) = (self.signed.as_bytes(), &self.signature);
        match (self.header.alg, key) {
            (Algorithm::Es256, Key::Es256(point)) => {
                UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point)
                    .verify(message, signature)
                    .is_ok()
            }
            (Algorithm::Rs256, Key::Rs256 { n, e }) => RsaPublicKeyComponents { n, e }
                .verify(&RSA_PKCS1_2048_8192_SHA256, message, signature)
                .is_ok(),
            _ => false,
        }
    }
}

/// Takes `input` as a header, and also its lines as the parts of a JWT before base64.
#[cfg(fuzzing)]
pub(crate) fn fuzz_proof(input: &[u8]) {
    let parts = input.splitn(3, |&byte| byte == b'\n').map(crate::encoding::to_base64);
    let encoded = parts.collect::<Vec<_>>().join(".");
    for value in [input, encoded.as_bytes()].into_iter().flat_map(HeaderValue::try_from) {
        let headers = HeaderMap::from_iter([(http::header::ETAG, value)]);
        let Ok(Some(jwt)) = text(&headers, "etag") else { continue };
        let Ok(proof) = Proof::parse(&jwt) else { continue };
        assert!(jwt.len() <= MAX_HEADER && proof.challenge.len() < jwt.len());
        assert!(!proof.key().is_ok_and(|key| proof.is_signed_by(&key)), "a forgery was accepted");
    }
}
