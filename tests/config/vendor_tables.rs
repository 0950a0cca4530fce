//! Made-up tables in the forms that vendors and other projects use. None is misread, and advice works when followed.

use rtud::config::Config;
use rtud_image::Access;

use crate::{load_table, load_with, points, refused};

const WIRE: &str = "numbering = 'wire', table = 'holding'";

fn brief(config: &Config) -> String {
    let point = |it: &rtud_image::Point| {
        format!(
            "{}={}:{} {} {} x{}",
            it.name, it.table, it.address, it.encoding.kind, it.encoding.order, it.encoding.scale
        )
    };
    points(config).iter().map(point).collect::<Vec<_>>().join("; ").replace("holding:", "").replace(" ABCD", "")
}

/// Loads `table` with the `map` that its refusal prints.
#[track_caller]
fn as_advised(table: &str, keys: &str) -> Config {
    let Err(message) = load_table(table, keys) else { panic!("{table} was accepted") };
    let advice = message.lines().find(|line| line.starts_with("map = ")).expect(&message);
    load_with(format!("[[slave]]\nid = 1\n{advice}"), table, "").expect(&message)
}

#[test]
fn what_carries_meaning_is_read() {
    for (table, expected) in [
        ("name,address,type,unit\na,1,u16,(0.1V)\nb,2,u16,*0.01 A", "a=1 u16 x0.1; b=2 u16 x0.01"),
        ("name,address,type,factor\na,1,u16,0\nb,2,u16,0.1", "a=1 u16 x1; b=2 u16 x0.1"),
        ("name,address,type,formula\na,1,u16,x/10\nb,2,u16,0.5*x", "a=1 u16 x0.1; b=2 u16 x0.5"),
        ("name,address,type\na,x21,u16", "a=33 u16 x1"),
        ("name,address,type,mixed endian\na,1,u32,true", "a=1 u32 CDAB x1"),
        ("name,address,type,device id\na,1,u16,1\nb,2,u16,2", "a=1 u16 x1"),
        ("name,address,type,device id\na,1,u16,1.0\nb,2,u16,2.0", "a=1 u16 x1"),
        ("name,label,address,type\n,a,1,u16\nb,B,2,u16", "a=1 u16 x1; b=2 u16 x1"),
        ("name,address,type,scale\na,1,u16,2\nname,address,type,gain\nb,2,u16,2", "a=1 u16 x2; b=2 u16 x0.5"),
        ("name,address,type\nInput Registers (FC 04),,\na,1,u16", "a=input:1 u16 x1"),
        ("name;address;type;formula\na;1;u16;x * 0,01", "a=1 u16 x0.01"),
        ("name,address,type\na,0x011A~011B,u32\nb,22.b0,16bit", "b=22 u16 x1; a=282 u32 x1"),
        ("name,address,type,unit\na,1,u16,min*1", "a=1 u16 x1"),
        ("name,address,type\na,1,u48\nb,4,bcd16", "a=1 u48 x1; b=4 bcd16 x1"),
    ] {
        assert_eq!(load_table(table, WIRE).map(|it| brief(&it)).as_deref(), Ok(expected), "{table}");
    }
}

#[test]
fn one_run_names_every_problem_and_its_advice_loads_the_table_with_its_scales() {
    for (table, causes, expected) in [
        (
            "name,address,type,scale\na,1,u16,0.1\na,2,INT,2\nb,3,u16,1\nb,4,u16,1",
            &["duplicate_names", "int_bits", "map.csv:5"][..],
            "a=1 u16 x0.1; a@2=2 i16 x2; b=3 u16 x1; b@4=4 u16 x1",
        ),
        ("Level,1,u16\nFlow,2,u32\nHours,4,u16", &["header"], "Level=1 u16 x1; Flow=2 u32 x1; Hours=4 u16 x1"),
        ("name,address,type\na,1,u16\nb,R2,u16\nc,,u16", &["map.csv:3", "line 4"], "a=1 u16 x1; b=2 u16 x1"),
    ] {
        refused(load_table(table, WIRE), causes);
        assert_eq!(brief(&as_advised(table, WIRE)), expected);
    }
}

#[test]
fn the_guessed_numbering_suits_every_row() {
    for (rows, keys, expected) in [
        ("a,30001,u16,\nb,40002,u16,rw", "", "a=input:0 u16 x1; b=1 u16 x1"),
        ("a,12296,u16,", "", "a=12296 u16 x1"),
        ("a,0x7531,u16,", "", "a=30001 u16 x1"),
        ("a,30001,u16,rw", "", "a=30001 u16 x1"),
        ("a,35000,u16,", "", "a=35000 u16 x1"),
        ("a,30001,u16,", "table = 'holding'", "a=30001 u16 x1"),
        ("a,30001,u16,", "numbering = 'modicon', table = 'holding'", "a=30001 u16 x1"),
        ("a,40000,u16,\nb,40002,u16,", "numbering = 'modicon'", "a=40000 u16 x1; b=40002 u16 x1"),
        ("a,45000,u16,\nb,50207,u16,", "numbering = 'modicon'", "a=45000 u16 x1; b=50207 u16 x1"),
        ("a,97345,u16,\nb,40084,u16,", "", "b=83 u16 x1; a=57344 u16 x1"),
    ] {
        assert_eq!(brief(&as_advised(&format!("name,address,type,access\n{rows}"), keys)), expected, "{rows} {keys}");
    }
}

#[test]
fn advice_keeps_the_rows_and_what_their_cells_say() {
    for (table, keys, expected) in [
        ("name,address,type\na,0,INT\nb,2,INT\nc,4,SHORT", WIRE, "a=0 i32 x1; b=2 i32 x1; c=4 i16 x1"),
        ("name,address\na,0\nb,2", WIRE, "a=0 f32 x1; b=2 f32 x1"),
        ("name,address,type\na,0,USHORT", "table = 'coil'", "a=coil:0 bool x1"),
        ("name,address,type\na,16_17,u32\nb,r20,u16", WIRE, "a=16 u32 x1; b=20 u16 x1"),
        ("name,address,type,len\na,0,u16,1\nb,1,rawhex,2", WIRE, "a=0 u16 x1; b[0]=1 u16 x1; b[1]=2 u16 x1"),
        ("name,address,type,formula\na,0,i16,x<0 ? 0 : x/10", WIRE, "a=0 i16 x0.1"),
        ("name,address,type,unit\na,0,i16,-0.1V\nb,1,u16,01.C", WIRE, "a=0 i16 x-0.1; b=1 u16 x0.1"),
        ("name,address,type,register type\na,0,u16,MODBUS_INPUT_REGISTER", "", "a=input:0 u16 x1"),
        ("name,address,type\na,0,input\nb,0,coil", "", "b=coil:0 bool x1; a=input:0 u16 x1"),
        ("name,address,type,area\na,0,u16,input\nb,1,u16,holding", WIRE, "a=input:0 u16 x1; b=1 u16 x1"),
        ("a,1,u16,\nb,2,u16,0=off;1=on;2\nc,3,u16,", WIRE, "a=1 u16 x1; b=2 u16 x1; c=3 u16 x1"),
        ("poll,holding,0,33\nref,a,0,u16\nref,b,1,u16", WIRE, "a=0 u16 x1; b=1 u16 x1"),
    ] {
        assert_eq!(brief(&as_advised(table, keys)), expected, "{table}");
    }
}

#[test]
fn an_unknown_column_of_access_offsets_or_orders_is_not_dropped() {
    let (table, advice) = ("name,address,type,may\na,0,u16,R\nb,1,u16,W", "columns = { access = \"may\" }");
    assert!(load_table(table, WIRE).unwrap().notes[0].ends_with(advice));
    let config = load_table(table, &format!("{WIRE}, {advice}")).unwrap();
    assert_eq!(points(&config).iter().map(|it| it.access).collect::<Vec<_>>(), [Access::Read, Access::ReadWrite]);
    let config = as_advised("name;address;type;extras\na;0;u16;{Offset: -40}\nb;1;u32;{Endian: little-CDAB}", WIRE);
    assert_eq!(brief(&config), "a=0 u16 x1; b=1 u32 CDAB x1");
    assert_eq!(points(&config).iter().map(|it| it.encoding.offset).collect::<Vec<_>>(), [-40.0, 0.0]);
}

#[test]
fn leaving_out_every_row_is_not_advised() {
    let message = load_table("name,address,type\na,0,f32\nb,2,f32", "table = 'coil'").unwrap_err();
    assert!(
        message.contains("must be bool") && !message.contains("skip_lines") && !message.contains("no row"),
        "{message}"
    );
}

#[test]
fn likely_mistakes_in_rows_are_noted_once() {
    for (table, keys, note) in [
        ("name,address,type,access\na,0,u16,\nb,1,u16,", "", "map.csv:2: \"a\" has no access"),
        ("name,address,type,len\na,0,u16,1\nb,1,u16,2\nc,3,u16,2", "", "map.csv:3: \"b\" has twice the length"),
        ("name,address,type,min\na,0,u16,-99", "", "map.csv:2: \"a\" has a negative minimum"),
        ("name,address,type,unit\na,0,u16,10V\nb,1,u16,100Hz", "", "map.csv:2: \"a\" is multiplied by"),
        ("name,address,type,unit,note\na,0,u16,V,\nb,1,u16,,0.1A", "", "map.csv:3: \"b\" has no scale"),
        ("name,address,type\na,0,u16\nb,40009,u16", "", "map.csv:3: \"b\" is at a wire address that looks"),
        ("name,address,type,device id\na,0,u16,33", "", "marked for slave 33, and are served as slave 1"),
        ("name,address,type\na,0,u32\nb,1,u16", ", overlaps = 'first'", "map.csv:3: \"b\" is left without a name"),
    ] {
        let notes = load_table(table, &format!("table = 'holding'{keys}")).unwrap().notes;
        assert!(notes.len() == 1 && notes[0].contains(note), "{table} gives {notes:?}");
    }
}

#[test]
fn each_slave_takes_its_own_rows_of_a_shared_table_and_counts_the_rest() {
    let table = "name,address,type,slave\r\na,0,u16,1\r\nb,1,u16,2\r\n\r\nc,2,u16,2\r\nInput registers\r\n# d,,,2\r\n\
                 e,3,u16,1\r\nReserved,4,u16,1\r\nf,5,u16,\r\ng,6,u16,3\r\nh,3,u16,2";
    let slave = |id, keys| format!("[[slave]]\nid = {id}\nmap = {{ file = 'map.csv', table = 'holding'{keys} }}\n");
    let config = load_with([slave(1, ""), slave(2, ""), slave(9, ", slave = 3")].concat(), table, "").unwrap();
    let names = |at: usize| config.layout.slaves()[at].points().iter().map(|it| &*it.name).collect::<String>();
    assert_eq!([names(0), names(1), names(2)], ["efa", "hfbc", "fg"]);
    let summary = "slave 1: 3 rows read, 1 left unnamed (1 marked as reserved), 6 passed over (1 with only a title or a \
                   note, 1 beginning with #, 4 for another slave)";
    assert!(config.table_summaries[0].ends_with(summary), "{:?}", config.table_summaries);
    refused(load_with(slave(2, ""), format!("{table}\r\ni,7,u16,1\r\nj,8,what,2"), ""), &["map.csv:14"]);
}

#[test]
fn what_cannot_be_read_is_never_dropped() {
    refused(load_table("name,address,addr_end,type\na,10,13,u16", WIRE), &["odd_lengths"]);
    refused(load_table("name,address,type,formula\na,1,u16,log(x)", WIRE), &["map.csv:2"]);
    for scale in ["inf", "NaN", "1/0"] {
        refused(load_table(format!("name,address,type,scale\na,1,u16,{scale}"), WIRE), &["not a finite number"]);
    }
    let past_49999 = "name,address,type\na,40001,u16\nb,97001,u16";
    refused(load_table(past_49999, "numbering = 'modicon', table = 'holding'"), &["base = 40001"]);
}
