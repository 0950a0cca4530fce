//! A table that may be misread loads all the same, with a note that gives the line and the key.

use rtud_image::Access;

use crate::vendor_tables::{WIRE, brief};
use crate::{load_table, points};

#[test]
fn each_doubt_has_one_note_whose_key_settles_it() {
    // The table, its first point, the line, one of the note's keys, and the point under that key.
    for (table, loaded, line, key, settled) in [
        ("name,Addr (dec or hex),type\na,20,u16", "a=20 u16 x1", 2, "hex = true", "a=32 u16 x1"),
        ("name,Addr (hexadecimal),type\na,20,u16", "a=32 u16 x1", 2, "hex = false", "a=20 u16 x1"),
        (
            "name,address,type,Faktor\na,0,u16,10\nb,1,u16,10",
            "a=0 u16 x10",
            2,
            "columns = { gain = \"Faktor\" }",
            "a=0 u16 x0.1",
        ),
        ("name,address,type,Gain\na,0,u16,0.1", "a=0 u16 x10", 2, "columns = { scale = \"Gain\" }", "a=0 u16 x0.1"),
        (
            "name,address,type,scale\na,0,u16,N/A",
            "a=0 u16 x1",
            2,
            "replace = { scale = { \"N/A\" = \"0.1\" } }",
            "a=0 u16 x0.1",
        ),
        ("name,address,type\na,0,Bit", "a=0 bool x1", 2, "types = { Bit = \"u16\" }", "a=0 u16 x1"),
        (
            "name,address,type,note\na,0,bool,Bit 0: on; Bit 1: up",
            "a=0 bool x1",
            2,
            "types = { bool = \"u16\" }",
            "a=0 u16 x1",
        ),
        (
            "name,address,type,Transform\na,0,u16,ln(x)",
            "a=0 u16 x1",
            2,
            "replace = { formula = { \"ln(x)\" = \"x/10\" } }",
            "a=0 u16 x0.1",
        ),
        ("name,address,type\na,0,f32", "a=0 f32 x1", 2, "order = \"CDAB\"", "a=0 f32 CDAB x1"),
        (
            "name,address,type\na,0,floatLE",
            "a=0 f32 DCBA x1",
            2,
            "types = { floatLE = \"f32 CDAB\" }",
            "a=0 f32 CDAB x1",
        ),
        ("name,address,type\na,0,string[2]", "a=0 string x1", 2, "string_length = \"characters\"", "a=0 string x1"),
        (
            "name,address,type,unit\na,0,u16,10V",
            "a=0 u16 x10",
            2,
            "replace = { unit = { 10V = \"0.1 V\" } }",
            "a=0 u16 x0.1",
        ),
        (
            "name,address,type,access\na,0,u16,\nb,1,u16,",
            "a=0 u16 x1",
            2,
            "replace = { access = { \"\" = \"r\" } }",
            "a=0 u16 x1",
        ),
        (
            "name,address,type,len\na,0,u16,1\nb,1,u16,2\nc,3,u16,2",
            "a=0 u16 x1",
            3,
            "odd_lengths = \"type\"",
            "a=0 u16 x1",
        ),
    ] {
        let config = load_table(table, WIRE).unwrap();
        assert!(brief(&config).starts_with(loaded), "{table} gives {}", brief(&config));
        let says_all = |note: &str| note.contains(&format!("map.csv:{line}: ")) && note.contains(key);
        assert!(matches!(&config.notes[..], [note] if says_all(note)), "{table} gives {:?}", config.notes);
        let config = load_table(table, &format!("{WIRE}, {key}")).unwrap();
        assert!(
            brief(&config).starts_with(settled) && config.notes.is_empty(),
            "{key}: {} {:?}",
            brief(&config),
            config.notes
        );
    }
}

#[test]
fn other_likely_mistakes_are_noted_once() {
    for (table, keys, note) in [
        ("name,address,type\na,0,u16\nname,address,type,Conversion\nb,1,u16,x/10", "", "map.csv:3: these columns"),
        ("address,name,type\n0,a,u16\n4.2,Input registers,", "", "map.csv:3: \"Input registers\" may be a title"),
        ("name,Address (1-based),type\na,0,u16", "", "against its heading"),
        ("name,Address (hexa-decimal),type\na,10,u16\nb,0,u16", "", "makes this hexadecimal"),
        ("name,address,type,min\na,0,u16,-99", "", "map.csv:2: \"a\" has a negative minimum"),
        ("name,address,type,unit,note\na,0,u16,V,\nb,1,u16,,0.1A", "", "map.csv:3: \"b\" has no scale"),
        ("name,address,type\na,0,u16\nb,40009,u16", "", "map.csv:3: \"b\" is at a wire address that looks"),
        ("name,address,type\na,0,u16\nTotal,9,", ", type = 'u16'", "map.csv:3: \"Total\" has no type"),
        ("name,address,type\nPower H,0,u16\nPower L,1,u16", "", "map.csv:2: \"Power H\" may be the high half"),
        ("name,address,type,kind\na,0,u16,HR-FC03\nb,1,u16,IR-FC04", "", "columns = { table = \"kind\" }"),
        ("name,address,type,SF\na,0,u16,1/10\nb,1,u16,*10", ", columns.scale = 'SF'", "map.csv:3: \"*10\""),
        ("name,address,type,Exponent\na,0,u16,n/a", "", "map.csv:2: \"n/a\""),
        ("name,address,type,Scale factor\na,0,u16,n/a", "", "map.csv:2: \"n/a\""),
        ("name,Address (hex; decimal on the right),type\na,10,u16\nb,0,u16", "", "makes this hexadecimal"),
        ("name,address,type\na,0,R\nb,1,u16", ", types.R = 'u16'", "; set columns = { access = false }"),
        ("name,address,type,device id\na,0,u16,33", "", "marked for slave 33, and are served as slave 1"),
        ("name,address,type\na,0,u32be\nb,1,u16", ", overlaps = 'first'", "map.csv:3: \"b\" is left without a name"),
        ("address,name,type\n0,a,u16\n#1,b,u16\n# a remark, too\n#2,c,u16", "", "`skip_lines` (the same at line 5)"),
        (
            "note,name,address,type\n,a,0,u16\n#2 string,b,1,u16",
            "",
            "map.csv:3: \"b\" is left out, since its row begins with #",
        ),
    ] {
        let mut notes = load_table(table, &format!("table = 'holding'{keys}")).unwrap().notes;
        notes.retain(|it| !it.contains("map.csv:1: these columns are not read"));
        assert!(notes.len() == 1 && notes[0].contains(note), "{table} gives {notes:?}");
    }
}

#[test]
fn what_the_table_makes_plain_gets_no_note() {
    for table in [
        "name,Address (hex),type\na,20,u16\nb,2A,u16",
        "name,Address (dec/hex),type\na,0x20,u16",
        "name,address,type\ncos PHI,0,u16",
        "name,address,type,Multiplier\na,0,u16,10",
        "name,address,type,Factor\na,0,u16,0.1\nb,1,bool,n/a\nc,2,u16,-",
        "name,address,type\na,0.b3,BIT\nb,1~4,string\nc,5,floatsw\nCoils\nd,0,BIT",
    ] {
        assert_eq!(load_table(table, WIRE).unwrap().notes, [""; 0], "{table}");
    }
}

#[test]
fn a_row_marked_r_in_another_column_is_not_left_writable_in_silence() {
    for (table, keys, choice) in [
        ("name,address,type,may\na,0,u16,R\nb,1,u16,W", "", "may"),
        ("name,address,type\na,0,R\nb,1,RW", ", type = 'u16', types = { R = 'u16', RW = 'u16' }", "type"),
    ] {
        let (keys, key) = (format!("{WIRE}{keys}"), format!("columns = {{ access = \"{choice}\" }}"));
        assert!(load_table(table, &keys).unwrap().notes[0].contains(&key));
        let config = load_table(table, &format!("{keys}, {key}")).unwrap();
        assert_eq!(points(&config).iter().map(|it| it.access).collect::<Vec<_>>(), [Access::Read, Access::ReadWrite]);
    }
}
