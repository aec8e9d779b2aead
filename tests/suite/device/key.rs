//! The key that a browser makes for a session.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, KeyPair};
use serde_json::{Value, json};

/// A private key, with the header that names it.
#[derive(Clone)]
pub struct Key(pub Value, pub Arc<Sign>);

type Sign = dyn Fn(&[u8]) -> Vec<u8>;

impl Key {
    pub fn new() -> Self {
        let random = SystemRandom::new();
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(&P256, &random).unwrap();
        let pair = EcdsaKeyPair::from_pkcs8(&P256, pkcs8.as_ref(), &random).unwrap();
        let [x, y] = [1..33, 33..65].map(|at| BASE64.encode(&pair.public_key().as_ref()[at]));
        let jwk = json!({ "kty": "EC", "crv": "P-256", "x": x, "y": y });
        let header = json!({ "alg": "ES256", "typ": "dbsc+jwt", "jwk": jwk });
        Self(header, Arc::new(move |text| pair.sign(&random, text).unwrap().as_ref().to_vec()))
    }

    pub fn prove(&self, challenge: &str) -> String {
        let parts = [&self.0, &json!({ "jti": challenge })].map(|it| BASE64.encode(it.to_string()));
        format!("{}.{}", parts.join("."), BASE64.encode(self.1(parts.join(".").as_bytes())))
    }
}
