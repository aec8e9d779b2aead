#![no_main]

use sealstore::fuzzing::{inflate, record_map};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    record_map(input);
    // The same as an owned map, and with its owner cut short.
    record_map(&[&[3; 17], input].concat());
    record_map(&[&[3], input].concat());
    if let Some(plaintext) = inflate(input, 4096) {
        record_map(&plaintext);
    }
});
