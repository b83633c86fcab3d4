//! Misuse is a compile error that points at the cause. `TRYBUILD=overwrite` renews the messages.

#[test]
fn misuse_is_reported_at_its_cause() {
    trybuild::TestCases::new().compile_fail("tests/misuse/*.rs");
}
