//! Ways in for the fuzz targets, to parsers that sit behind encryption. Not part of the API.

use crate::Timestamp;
use crate::backend::client::RecordMap;

/// Whatever decodes must be found without decoding, and survive a write with its owner.
pub fn record_map(bytes: &[u8]) {
    let now = Timestamp::from_millis(1_000);
    let decoded = RecordMap::decode(bytes, now);
    assert!(decoded.is_ok() || RecordMap::find(bytes, "c", "k", now).is_err());
    if let Ok(mut map) = decoded {
        let (owner, written) = (map.owner, map.written());
        assert_eq!(RecordMap::owner_of(bytes), owner);
        assert_eq!(RecordMap::written_at(bytes), (!bytes.is_empty()).then_some(written));
        for key in map.keys("c").chain(["k"]).take(8) {
            assert_eq!(RecordMap::find(bytes, "c", key, now).ok(), map.get("c", key).ok());
        }
        map.put("c", "k", "v", None);
        let len = map.len();
        let draft = map.encode(now).unwrap();
        let again = RecordMap::decode(&draft.bytes, now).unwrap();
        assert_eq!((again.len(), again.owner), (len, owner));
        assert!(again.written() > written || written == Timestamp::MAX);
        assert_eq!(RecordMap::find(&draft.bytes, "c", "k", now).unwrap().unwrap().value, "v");
    }
}

/// The plaintexts of a session's cookies.
pub fn session_forms(bytes: &[u8]) {
    crate::session::cookies::fuzzing::forms(bytes);
}

/// Inflation must stop at its limit.
pub fn inflate(bytes: &[u8], limit: usize) -> Option<Vec<u8>> {
    let plaintext = crate::seal::inflate(bytes, limit).ok()?;
    assert!(plaintext.len() <= limit);
    Some(plaintext)
}

/// A device's signed answer to a challenge.
#[cfg(feature = "device-binding")]
pub fn device_proof(bytes: &[u8]) {
    crate::web::fuzz_proof(bytes);
}
