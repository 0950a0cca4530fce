//! What is said of a table that is refused. A pasted map loads rightly or not at all.

use crate::vendor_tables::{WIRE, brief};
use crate::{load_table, load_with, refused};

const BY_POSITION: &str = "columns = { name = 2, address = 3, type = 4 }";

/// The `map` that the refusal of `table` prints, and all of that.
#[track_caller]
fn advice(table: &str, keys: &str) -> (String, String) {
    let Err(message) = load_table(table, keys) else { panic!("{table} was accepted") };
    (message.lines().find(|line| line.starts_with("map = ")).expect(&message).into(), message)
}

fn pasted(table: &str, map: &str) -> Result<String, String> {
    load_with(format!("[[slave]]\nid = 1\n{map}"), table, "").map(|config| brief(&config))
}

#[test]
fn what_changes_no_meaning_is_in_a_map_that_loads() {
    for (table, keys, expected) in [
        ("name,address,type\na,1,u16\na,2,u16", WIRE, "a=1 u16 x1; a@2=2 u16 x1"),
        ("ref,name,address,type\ndevice,d,1\npoll,holding,0,12\nref,a,4,u16", WIRE, "a=4 u16 x1"),
        (
            "ref,name,address\ndevice,d,1\npoll,holding,0\nref,a,0",
            "numbering = 'wire', table = 'holding', type = 'u16'",
            "a=0 u16 x1",
        ),
        ("name,address,type\na,1,u16\nb,,u16", WIRE, "a=1 u16 x1"),
    ] {
        let (map, message) = advice(table, keys);
        assert!(message.contains("The table loads with this map"), "{message}");
        assert_eq!(pasted(table, &map).as_deref(), Ok(expected), "{message}");
    }
}

#[test]
fn what_only_the_manual_can_tell_is_left_blank() {
    let cases: [(_, _, &[&str], _); 35] = [
        ("name,address,type\na,300001,u16\nb,400002,u16", "", &["'modicon'"], "a=input:0 u16 x1; b=1 u16 x1"),
        ("name,address\na,40001\nb,100003", "type = 'u16'", &["40001"], "a=0 u16 x1; b=60002 u16 x1"),
        ("name,Address (dec/hex),type\na,32000,u16", "table = 'holding', hex = false", &["'wire'"], "a=32000 u16 x1"),
        ("name,address,type\na,0,input\nb,0,coil", "type = 'i16'", &["3"], "b=coil:0 bool x1; a=input:0 i16 x1"),
        ("Parameter,Signal,address,type\nSpare,a,0,u16", WIRE, &["2"], "a=0 u16 x1"),
        ("name,address,type\na,30001,u16", "", &["'modicon'"], "a=input:0 u16 x1"),
        ("name,address,type\na,12296,u16", "table = 'holding'", &["'one-based'"], "a=12295 u16 x1"),
        ("name,address,type\na,0,u16", "", &["'input'"], "a=input:0 u16 x1"),
        ("name,address,type\na,97345,u16\nb,40084,u16", "", &["40001"], "b=83 u16 x1; a=57344 u16 x1"),
        ("name,address,type\na,10,u16\nb,1A,u16", WIRE, &["true"], "a=16 u16 x1; b=26 u16 x1"),
        ("name,address,type\na,0,INT\nb,2,INT", WIRE, &["32"], "a=0 i32 x1; b=2 i32 x1"),
        ("name,address\na,0\nb,2", WIRE, &["'f32'"], "a=0 f32 x1; b=2 f32 x1"),
        ("name,address,type\na,0,T1\nb,2,T5", WIRE, &["'i32'", "'u16'"], "a=0 i32 x1; b=2 u16 x1"),
        ("name,address,type,order\na,0,i32,bigE", WIRE, &["'ABCD'"], "a=0 i32 x1"),
        ("name,address,type,Ratio\na,0,u16,10", WIRE, &["gain"], "a=0 u16 x0.1"),
        ("Level,7,u16,0.1V\nFlow,2,i16,A", WIRE, &["1", "2", "type", "unit"], "Flow=2 i16 x1; Level=7 u16 x0.1"),
        ("a,5,u16,\nb,6,u16,0=off;1=on;2\nc,7,u16,", WIRE, &["1", "2", "type"], "a=5 u16 x1; b=6 u16 x1; c=7 u16 x1"),
        (
            "a,0,u16,10\nb,4,u16,100\nc,5,u16,0.1",
            WIRE,
            &["1", "2", "type", "gain"],
            "a=0 u16 x0.1; b=4 u16 x0.01; c=5 u16 x10",
        ),
        (
            "a,0,u16,2\nb,4,u16,2\nc,5,u16,2",
            WIRE,
            &["1", "2", "type", "gain"],
            "a=0 u16 x0.5; b=4 u16 x0.5; c=5 u16 x0.5",
        ),
        (
            "name,address,type,unit\na,0,i16,V/10\nb,1,u16,01.C",
            WIRE,
            &["'0.1V'", "'0.1C'"],
            "a=0 i16 x0.1; b=1 u16 x0.1",
        ),
        ("name,address,type,formula\na,0,i16,x<0 ? 0 : x/10", WIRE, &["'x/10'"], "a=0 i16 x0.1"),
        ("name,address,type,table\na,0,u16,MODBUS_INPUT_REGISTER", "", &["'input'"], "a=input:0 u16 x1"),
        ("name,address,type,area\na,0,u16,input\nb,1,u16,holding", WIRE, &["table"], "a=input:0 u16 x1; b=1 u16 x1"),
        (
            "name,address,type,len\na,0,u16,1\nb,1,u16,3",
            WIRE,
            &["'array'"],
            "a=0 u16 x1; b[0]=1 u16 x1; b[1]=2 u16 x1; b[2]=3 u16 x1",
        ),
        ("name,address,type\na,0,R/W\nb,1,R", WIRE, &["3", "'i16'"], "a=0 i16 x1; b=1 i16 x1"),
        (
            "name;address;type;extras\na;0;u32be;{Endian: little-CDAB}",
            "table = 'holding', columns.order = 4",
            &["'CDAB'"],
            "a=0 u32 CDAB x1",
        ),
        (
            "Meter,a,0,u16\nMeter,b,4,u16\nTotal,c,6,T5",
            WIRE,
            &["2", "3", "type", "'i16'"],
            "a=0 u16 x1; b=4 u16 x1; c=6 i16 x1",
        ),
        ("a,R10,u16,2\nb,R11,u16,3", WIRE, &["1", "4", "type"], "a=2 u16 x1; b=3 u16 x1"),
        ("0,a,u16\n1,b,u16", WIRE, &["2", "1", "type"], "a=0 u16 x1; b=1 u16 x1"),
        ("name,address,type,Coeff\na,400001,u16,10", "", &["gain", "'modicon'"], "a=0 u16 x0.1"),
        ("name,address,type,scaling_offset\na,0,u16,5", WIRE, &["offset"], "a=0 u16 x1"),
        // What alone would only get a note is asked too, since the map would otherwise load with it.
        ("name,address,type,Factor\na,0,u16,10\na,1,u16,1", WIRE, &["gain"], "a=0 u16 x0.1; a@1=1 u16 x1"),
        ("name,address,type\na,0,f32\na,2,f32", WIRE, &["'CDAB'"], "a=0 f32 CDAB x1; a@2=2 f32 CDAB x1"),
        ("name,address,type\na,0,BIT\na,2,u16", WIRE, &["'u16'"], "a=0 u16 x1; a@2=2 u16 x1"),
        ("name,address,type\na,0,string[8]\nb,4,u16", WIRE, &["'first'", "'characters'"], "a=0 string x1; b=4 u16 x1"),
    ];
    for (table, keys, answers, expected) in cases {
        let (map, message) = advice(table, keys);
        assert!(pasted(table, &map).unwrap_err().ends_with("put your choice in place of each ?"), "{message}");
        let mut filled = map.replace("= ?", "= \0").replace("? =", "\0 =");
        assert_eq!(filled.matches('\0').count(), answers.len(), "{message}");
        answers.iter().for_each(|answer| filled = filled.replacen('\0', answer, 1));
        assert_eq!(pasted(table, &filled).as_deref(), Ok(expected), "{message}");
    }
}

#[test]
fn a_choice_shows_each_way_on_a_row_of_the_table_and_counts_the_rows() {
    let table = "name,address,type,unit,Ratio\nMode,0,u16,,1\nOutdoor,4,i16,°C,10\nFlow,5,i16,°C,10";
    let expected = [
        "    the choice changes 2 rows; for line 3:",
        "columns = { scale = \"Ratio\" }: \"Outdoor\" (holding 4) is i16, where 100 means 1000 °C\n",
        "columns = { gain = \"Ratio\" }: \"Outdoor\" (holding 4) is i16, where 100 means 10 °C\n",
    ];
    refused(load_table(table, WIRE), &expected);
    let expected = ["\"modicon\": \"a\" (input 2) is u16", "\"one-based\": \"a\" (holding 30002) is u16"];
    refused(load_table("name,address,type\na,30003,u16", ""), &expected);
    refused(load_table("name,address,type,Ratio\na,0,f32sw,10", WIRE), &["where 0x0000 0x42C8 means 1000\n"]);
    refused(load_table("name,address,type\na,0,u16\nb,0,T1", WIRE), &["for line 3:"]);
    refused(load_table("name,address,type,scale\na,0,u16,0.001 ml", WIRE), &["= \"0.001\" } }: \"a\""]);
    let table = "name,address,type,scale\na,0,u16,n/a\nb,1,u16,10\nb,2,u16,1";
    refused(load_table(table, WIRE), &["= \"0.1\" } }: \"a\" (holding 0) is u16, where 100 means 10\n"]);
    let table = "name,address,type,order\na,0,u16,odd\nb,1,u32,odd";
    refused(load_table(table, WIRE), &["\"CDAB\" } }: \"b\" (holding 1-2) is u32, where 0x0000 0x0064 means 6553600"]);
    let table = "name,address,type\na,0,string[8]\nb,8,string[8]\nc,12,u16";
    let expected = ["\"c\" (holding 12) overlaps \"b\"", "\"a\" (holding 0-3) is string of 8 characters"];
    refused(load_table(table, WIRE), &expected);
}

#[test]
fn one_run_names_every_problem() {
    let table = "name,address,type,scale\na,1,u16,0.1\na,2,INT,0.5\nb,3,u16,1\nb,4,u16,1\nc,R5,u16,1";
    let (map, message) = advice(table, "");
    assert_eq!(
        map,
        "map = { file = \"map.csv\", numbering = ?, int_bits = ?, table = ?, duplicate_names = \"address\" }"
    );
    assert!(
        message.contains("duplicate_names = \"address\" changes 2 rows") && message.contains("map.csv:6: \"R5\""),
        "{message}"
    );
}

#[test]
fn lines_to_skip_are_ranges_beside_the_users_own() {
    let table = "name,address,type\na,0,u16\nb,,u16\nc,,u16\nd,,u16\ne,1,u16\nf,,u16\ng,2,u16";
    let (map, message) = advice(table, "table = 'input', skip_lines = 8");
    assert!(map.ends_with("skip_lines = [8, \"3-5\", 7] }") && message.contains("changes 4 rows"), "{message}");
}

#[test]
fn no_key_is_offered_that_would_spoil_or_drop_sound_rows() {
    for (table, keys, cause) in [
        ("name,address,type\na,0,f32\nb,2,u16", "table = 'coil'", "must be bool"),
        ("name,address,type\na,40001,u16\nb,4002,u16", "numbering = 'modicon'", "must be bool"),
        ("name,address,type\na,40001,u16\nb,20002,u16", "numbering = 'modicon'", "no such address"),
        ("name,address,type\na,0,u16\nb,R2,u16", WIRE, "no address such as"),
        ("name,address,type,access\na,0,u16,R\nInput registers,,,R\nb,1,u16,R", WIRE, "no address such as"),
        ("name,address,bit,type\na,0,0,bool\nb,,1,bool", WIRE, "a bit and no address"),
        ("no,name,address,type,access\n1,a,0,u16,R\n2,Input registers,,,R", WIRE, "no address such as"),
        ("name,address,type\na,,u16\nb,,u16", WIRE, "no address such as"),
        ("name,address,type,access\na,0,u16,R\nb,1,u16,RW", "table = 'input'", "no Modbus function writes"),
    ] {
        let message = load_table(table, keys).unwrap_err();
        assert!(message.contains(cause) && !message.contains("map = "), "{message}");
    }
    let two_devices = "device,m,1\nref,a,4,u16\ndevice,n,2\nref,b,8,u16";
    let message = load_table(two_devices, &format!("{WIRE}, {BY_POSITION}")).unwrap_err();
    assert!(message.contains("several devices") && !message.contains("map = "), "{message}");
    let two_tables = "poll,input,0,1\nref,a,0,u16\npoll,holding,4,1\nref,b,4,u16";
    let (map, message) = advice(two_tables, BY_POSITION);
    assert!(message.contains("use a `map` for each") && map.ends_with("type = 4 }, table = ? }"), "{message}");
    assert!(pasted(two_tables, &map.replace('?', "'input'")).is_err());
}

#[test]
fn nothing_is_skipped_on_the_strength_of_a_choice() {
    let (map, _) = advice("name,address,addr,type\na,1,0,u16\nb,,1,u16", WIRE);
    assert!(map.ends_with("columns = { address = ? } }"), "{map}");
}

#[test]
fn the_first_row_of_a_table_without_headings_is_never_lost_in_silence() {
    let load =
        |table, keys| load_table(table, &format!("{WIRE}, columns = {{ name = 1, address = 2, type = 3 }}{keys}"));
    for (table, keys, expected) in [
        ("a,FA,u16\nb,100,u16", ", hex = true", "a=250 u16 x1; b=256 u16 x1"),
        ("a,R21,u16\nb,22,u16", ", replace.address.R21 = '21'", "a=21 u16 x1; b=22 u16 x1"),
        ("Meter X,Modbus map\na,10,u16", "", "a=10 u16 x1"),
        (",Input registers,\na,1,u16\n4.2,,Holding\nb,2,u16", ", skip_lines = 3", "a=input:1 u16 x1; b=input:2 u16 x1"),
    ] {
        assert_eq!(load(table, keys).map(|config| brief(&config)).as_deref(), Ok(expected), "{table}");
    }
    refused(load("a,R21,u16\nb,22,u16", ""), &["map.csv:1: \"R21\""]);
    refused(load(",Measurements,,\na,10,u32,CDAB", ""), &["column 4 is not read"]);
    for first in ["a,,u16", "#a,1,u16", "a,one,number"] {
        let notes = load_table(
            format!("{first}\nb,2,u16"),
            &format!("{WIRE}, columns = {{ name = 1, address = 2, type = 3 }}"),
        )
        .unwrap()
        .notes;
        assert!(notes[0].contains("map.csv:1: ") && notes[0].contains("skip_lines"), "{notes:?}");
    }
}

#[test]
fn a_devices_tag_in_a_title_is_no_function_code_against_the_maps_table() {
    for (title, expected) in [
        ("Fan coil FC1", "a=0 bool x1"),
        ("Hall: frequency converter FC4", "a=0 bool x1"),
        ("Fault codes (FC4)", "a=input:0 bool x1"),
        ("Fault codes FC04", "a=input:0 bool x1"),
        ("Function code FC4", "a=input:0 bool x1"),
        ("Input registers of fan coil FC4", "a=input:0 bool x1"),
        ("Measurements FC4", "a=input:0 bool x1"),
    ] {
        let config = load_table(format!("name,address,type\n{title},,\na,0,bool"), WIRE).unwrap();
        assert_eq!(brief(&config), expected, "{title}");
        assert!(config.notes.iter().any(|note| note.contains(title)), "{title}: {:?}", config.notes);
    }
}

#[test]
fn titles_are_found_after_a_number_and_hold_until_the_next() {
    for (rows, expected) in [
        ("4.2,Input registers,,\n1,a,0,u16", "a=input:0 u16 x1"),
        (",Digital input registers,,\n1,a,0,u16", "a=input:0 u16 x1"),
        (",Table 3: Input registers,,\n,Fan coils,,\n1,a,0,u16", "a=input:0 u16 x1"),
        (",Table 3: Input registers,,\n,Table 4: Relay coils,,\n1,a,0,bool", "a=coil:0 bool x1"),
    ] {
        assert_eq!(brief(&load_table(format!("no,name,address,type\n{rows}"), WIRE).unwrap()), expected, "{rows}");
    }
}
