use anyhow::Result;
use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::io::log::driver::FieldPath;

fn decoder(definition: &str, paths: &[&str], encoding: Encoding) -> Result<Decoder> {
    let library = Library::new(Vec::new()).with("kit/msg/Top", definition)?;
    let mut decoder = Decoder::new(Schema::new("kit/msg/Top", &library, encoding)?);
    paths.iter().try_for_each(|path| decoder.want(&FieldPath::parse(path).unwrap(), true))?;
    Ok(decoder)
}

#[test]
fn constants_defaults_bounds_and_empty_types() {
    let definition = "string NAME = a#b\nint8 OFF=-1\nNothing nothing\nstring<=5 label \"x=y\"\n\
                      float64[<=2] none\nint16 level 7 # = seven\n===\nMSG: kit/Nothing\n# empty";
    let bytes = [0, 1, 0, 0, 9, 0, 0, 0, 2, 0, 0, 0, b'k', 0, 0, 0, 0, 0, 0, 0, 0xfe, 0xff];
    let decoded = decoder(definition, &["label", "level"], Encoding::Cdr).unwrap().decode(&bytes);
    assert_eq!(decoded.unwrap(), json!({"label": "k", "level": -2}));
}

#[test]
fn wrong_paths_say_what_is_there() {
    let refusal =
        |path| format!("{:#}", decoder("Header h\nint8[] a", &[path], Encoding::Ros1).unwrap_err());
    assert!(refusal("b").ends_with("kit/msg/Top has h, a[]"));
    assert!(refusal("a").contains("write `a[]`") && refusal("h[]").contains("not an array"));
    let nested = decoder("Header[] all", &["b"], Encoding::Ros1).unwrap_err();
    assert!(format!("{nested:#}").contains("all[].stamp"));
    assert!(refusal("h.stamp").ends_with("has sec, nanosec"));
}

#[test]
fn nesting_and_work_are_limited() {
    let refusal = |text: &str| decoder(text, &[], Encoding::Cdr).unwrap_err().to_string();
    assert!(refusal("Top[] children").contains("holds itself"));
    let chain = |levels, fields: &str| -> String {
        let level =
            |level| format!("{}\nMSG: kit/T{level}\n", fields.replace('T', &format!("T{level}")));
        (0..levels).map(level).collect()
    };
    assert!(refusal(&chain(40, "T a")).contains("limit of 32 levels"));
    // A billion empty fields, and four billion empty items, in a few bytes each.
    for empty in [chain(30, "T a\nT b"), chain(1, "T[] a")] {
        let definition = empty.replacen("\nMSG", "\nint8 last\nMSG", 1);
        let refused = decoder(&definition, &["last"], Encoding::Ros1).unwrap().decode(&[0xff; 8]);
        assert!(refused.unwrap_err().to_string().contains("more fields than bytes"));
    }
}

#[test]
fn a_type_name_cannot_leave_the_folder_of_definitions() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("Outside.msg"), "int8 a").unwrap();
    std::fs::create_dir(folder.path().join("share")).unwrap();
    let library = Library::new(vec![folder.path().join("share")]);
    assert!(Schema::new("../Outside", &library, Encoding::Cdr).is_err());
}

proptest! {
    #![proptest_config(crate::io::log::fuzz::seeded(500))]

    #[test]
    fn any_definition_and_bytes_never_panic(
        before in r"((int8|uint64|float32|w?string|bool|Header|time|Sub|Top)(\[(<=)?[0-9]{0,21}\])? [a-cé=#]{1,3}\n){0,5}",
        sub in r"((int16|float64|string)(\[[0-9]?\])? b\n){0,3}",
        bytes in prop::collection::vec(prop_oneof![3 => 0..2u8, 1 => any::<u8>()], 0..200),
        encoding in prop_oneof![Just(Encoding::Cdr), Just(Encoding::Ros1)],
    ) {
        let definition = format!("{before}Sub[] subs\nMSG: kit/Sub\n{sub}string id");
        if let Ok(decoder) = decoder(&definition, &["subs[].id"], encoding) {
            let _ = decoder.decode(&bytes);
        }
    }

    #[test]
    fn any_idl_never_panics(idl in r#"(module |struct |typedef |sequence|string|long |Top |é|[{};<>,\[\]()@"\\/*#\n1])*"#) {
        let _ = decoder(&format!("module kit {{ module msg {{ {idl}"), &[], Encoding::Cdr);
    }
}
