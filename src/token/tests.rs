use super::*;

fn ring(text: &str) -> Keyring {
    text.parse().unwrap()
}

fn secret() -> String {
    hex::encode(std::array::from_fn::<u8, 32, _>(|index| index as u8))
}

fn claims() -> Claims {
    Claims {
        scope: Scope::new(0x01_0203, Some(0x04_0506)).unwrap(),
        handle: Handle::new(0x1112_1314_1516_1718).unwrap(),
        generation: Generation::new(0x2122_2324_2526_2728).unwrap(),
    }
}

/// The MAC here was computed with Python's `hmac` module.
#[test]
fn the_layout_is_the_documented_one() {
    let keys = ring(&format!("key 7 {}", secret()));
    let expected = "010701020304050611121314151617182122232425262728cc22b6d66586485d";
    assert_eq!(keys.sign(claims()).to_string(), expected);
    assert_eq!(keys.verify(expected.parse::<Token>().unwrap().as_ref()), Ok(claims()));
}

#[test]
fn any_altered_bit_or_other_length_is_rejected() {
    let keys = ring(&format!("key 6 {}\nkey 7 {}", "00".repeat(32), secret()));
    let token = *keys.sign(claims()).as_bytes();
    for bit in 0..TOKEN_BYTES * 8 {
        let mut altered = token;
        altered[bit / 8] ^= 1 << (bit % 8);
        assert!(keys.verify(&altered).is_err(), "bit {bit}");
    }
    let longer = [token, token].concat();
    for length in (0..longer.len()).filter(|&length| length != TOKEN_BYTES) {
        assert_eq!(keys.verify(&longer[..length]), Err(Rejection::Forged), "{length} bytes");
    }
}

#[test]
fn an_older_key_still_verifies_and_a_missing_one_is_named_as_that() {
    let (old, new) = (format!("key 7 {}\n", secret()), format!("key 8 {}\n", "ff".repeat(32)));
    let token = ring(&old).sign(claims());
    assert_eq!(ring(&(old.clone() + &new)).verify(token.as_ref()), Ok(claims()));
    assert_ne!(ring(&(old + &new)).sign(claims()), token);
    assert_eq!(ring(&new).verify(token.as_ref()), Err(Rejection::UnknownKey));
}

#[test]
fn key_text_reads_back_however_it_was_saved() {
    let keys = ring(&format!("key 9 {}\nkey 7 {}", "ab".repeat(32), secret()));
    let text = keys.to_secret_text();
    for saved in [
        text.replace('\n', "\r\n"),
        text.replace('\n', "\r"),
        format!("\u{feff}\n{}", text.to_uppercase().trim_end()),
    ] {
        assert_eq!(ring(&saved).to_secret_text(), text);
    }
}

#[test]
fn neither_errors_nor_debug_output_show_a_secret() {
    let key = format!("key 7 {}\n", secret());
    assert_eq!(format!("{:?}", ring(&key)), "Keyring { ids: [7] }");
    for (text, cause) in [
        (key.repeat(2), "line 2: key 7 is given twice"),
        (format!("\n{}", secret()), "line 2: write a key as: key ID HEX"),
        (format!("key 0 {}", secret()), "line 1: a key's id is 1 to 255"),
        (format!("key 7 {}0", secret()), "line 1: a key's secret is 64 hex digits"),
        ("# nothing".into(), "it has 0 keys; it needs 1 to 64"),
    ] {
        assert_eq!(text.parse::<Keyring>().unwrap_err().to_string(), cause);
    }
}
