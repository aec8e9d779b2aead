//! Ways in for the fuzz targets, to parsers that sit behind encryption. Not part of the API.

use crate::Timestamp;
use crate::backend::client::RecordMap;

/// Whatever decodes must survive a write and decode again.
pub fn record_map(bytes: &[u8]) {
    let now = Timestamp::from_millis(1_000);
    if let Ok(mut map) = RecordMap::decode(bytes, now) {
        map.put("c", "k", "v", None);
        let len = map.len();
        let draft = map.encode(now).unwrap();
        let again = RecordMap::decode(&draft.bytes, now).unwrap();
        assert_eq!(again.len(), len);
        assert_eq!(RecordMap::find(&draft.bytes, "c", "k", now).unwrap().unwrap().value, "v");
    }
}

/// Inflation must stop at its limit.
pub fn inflate(bytes: &[u8], limit: usize) -> Option<Vec<u8>> {
    let plaintext = crate::seal::inflate(bytes, limit).ok()?;
    assert!(plaintext.len() <= limit);
    Some(plaintext)
}
