#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| sealstore::fuzzing::device_proof(input));
