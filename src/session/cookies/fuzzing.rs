//! A way in for the fuzz target of the plaintexts. The `sessions` target reaches `decode` whole.

use super::format::{AnonymousForm, DataForm, MainForm, decode_activity, rank};
use super::format::{encode_data, encode_identity, encode_marker};
use crate::session::model::Stored;

/// The plaintext of data with no fields.
const NO_DATA: &[u8] = &[7, 0, 0, 0, 0, 0];

/// Whatever decodes must be of one form alone, and must encode to something that decodes again.
pub(crate) fn forms(bytes: &[u8]) {
    let main = MainForm::decode(bytes);
    let anonymous = AnonymousForm::decode(bytes);
    let is_data = DataForm::decode(bytes).is_some();
    let forms = [main.is_some(), anonymous.is_some(), is_data, decode_activity(bytes).is_some()];
    let count = forms.iter().filter(|&&decodes| decodes).count();
    assert!(count <= 1 && (count == 0 || rank(bytes).is_some()));

    match main {
        Some(MainForm::Identity(mark, head)) => {
            if let Stored::Whole(session) = head.with(DataForm::decode(NO_DATA)).unwrap() {
                assert!(session.user().is_some());
                assert!(MainForm::decode(&encode_identity(&mark, &session).unwrap()).is_some());
            }
        }
        Some(MainForm::Marker(mark)) => {
            assert!(MainForm::decode(&encode_marker(&mark).unwrap()).is_some());
        }
        None => {}
    }
    if let Some(AnonymousForm { mark, head, data }) = anonymous
        && let Some(Stored::Whole(session)) = head.with(data)
    {
        assert!(session.user().is_none());
        let encoded = encode_data(&mark, &session).unwrap().unwrap();
        let again = AnonymousForm::decode(&encoded).unwrap();
        let again = again.head.with(again.data);
        assert!(matches!(again, Some(Stored::Whole(it)) if it.contents == session.contents));
    }
}
