//! The releases' programs beside today's, as clients and on the same files. scripts/test-released builds them.

use nix::sys::signal::Signal;

use crate::METER;
use crate::state::{LATER_TYPES, SLAVE};
use crate::support::{Rig, eventually};

pub fn release(which: &str, arguments: &str) -> String {
    let program = std::env::var(format!("RTUD_{which}_RELEASE")).expect("scripts/test-released names the program");
    format!("'{program}' {arguments}")
}

fn released(arguments: &str) -> String {
    release("FIRST", arguments)
}

fn second(arguments: &str) -> String {
    release("SECOND", arguments)
}

#[test]
#[ignore = "needs a build of the first release"]
fn its_get_set_and_watch_work_across_reloads() {
    let (rig, bus, service) = Rig::serving(METER);
    let watcher = rig.spawn(&released("watch"));
    eventually("the watcher listens", || {
        bus.write("11 06 0064 0001");
        !watcher.out().is_empty()
    });
    for address in 1..4 {
        rig.reload(&service, "", &METER.replace("address = 0,", &format!("address = {address},")));
        rig.run(&released(&format!("set power={address} holding:101={address}"))).ok();
        bus.expect("11 03 0065 0001", &format!("11 03 02 000{address}"));
        bus.write(&format!("11 06 000{address} 00D7"));
        assert_eq!(rig.run(&released("get setpoint power")).ok(), format!("21.5\n{address}\n"));
        watcher.await_text(&format!("holding:{address}=215 setpoint=21.5"));
    }
    assert_eq!(watcher.err(), "");
}

#[test]
#[ignore = "needs a build of the first release"]
fn its_image_is_kept_through_an_upgrade_and_todays_through_a_downgrade() {
    let rig = Rig::new();
    let bus = rig.bus("a");
    rig.configure("", METER);
    let old = rig.start(&mut rig.command(&released("serve --config rtud.toml")));
    let image = rig.open();
    let mut writes = image.writes().unwrap();
    image.set("setpoint", 6).unwrap();
    old.end(Signal::SIGTERM).ok();
    let new = rig.serve();
    bus.expect("11 03 0000 0001", "11 03 02 003C");
    rig.reload(&new, "", &METER.replace("address = 0,", "address = 1,"));
    new.end(Signal::SIGTERM).ok();
    let _old = rig.start(&mut rig.command(&released("serve --config rtud.toml")));
    bus.expect("11 03 0001 0001", "11 03 02 003C");
    assert_eq!(writes.try_next(), Ok(None));
}

#[test]
#[ignore = "needs a build of the first release"]
fn it_uses_the_points_that_it_knows_and_feeds_a_meter() {
    let (rig, bus, _service) =
        Rig::serving(&format!("{}\n[[slave]]\nid = 2\nprofile = 'em24'\nmax_age = '1h'", crate::maps::TYPES));
    rig.run(&released("set plain=7 power=-1500")).ok();
    bus.expect("01 03 0006 0001", "01 03 02 0007");
    bus.expect("02 03 0028 0002", "02 03 04 C568 FFFF");
    assert_eq!(rig.run(&released("get plain power")).ok(), "7\n-1500\n");
}

#[test]
#[ignore = "needs a build of the first release"]
fn values_of_types_that_it_lacks_outlast_its_saves() {
    let (rig, bus, service) = Rig::serving(LATER_TYPES);
    rig.run("rtud set wide=1099511627776 digits=1234 field=-3").ok();
    service.end(Signal::SIGTERM).ok();
    rig.configure("", SLAVE);
    let old = rig.start(&mut rig.command(&released("serve --config rtud.toml")));
    bus.write("11 06 0000 0001");
    old.end(Signal::SIGTERM).ok();
    assert!(!std::fs::read_to_string(rig.path("state")).unwrap().contains("more_points"));
    rig.configure("", LATER_TYPES);
    let _service = rig.serve();
    assert_eq!(rig.run("rtud get wide digits field").ok(), "1099511627776\n1234\n-3\n");
}

#[test]
#[ignore = "needs a build of the second release"]
fn the_second_release_feeds_and_reads_every_meter() {
    let points = "[{ name = 'import_energy', min = 0 }, { name = 'a', value = 'first(age(power), 1)' }]";
    for profile in rtud::config::profiles::Profile::all() {
        let slave = format!("[[slave]]\nprofile = '{}'\nmax_age = '1h'\npoint = {points}", profile.name);
        let (rig, _bus, _service) = Rig::serving(&slave);
        rig.run(&second("set power=-1500 power_offset=30 import_energy=12.5 export_energy=nan frequency=500")).ok();
        assert_eq!(rig.run(&second("get meter.power meter.import_energy a")).ok(), "-1470\n12.5\nNaN\n");
        assert_eq!(rig.run("rtud get meter.power meter.import_energy meter.frequency").ok(), "-1470\n12.5\n50\n");
        rig.run(&released("set power=7")).ok();
    }
}

#[test]
#[ignore = "needs a build of the second release"]
fn a_meters_energy_goes_on_through_upgrades_and_downgrades() {
    for reboots in [false, true] {
        let rig = Rig::new();
        let bus = rig.bus("a");
        rig.configure("", "[[slave]]\nprofile = 'sdm630'\nmax_age = '1h'");
        let (old, new) = (second("serve --config rtud.toml"), "rtud serve --config rtud.toml".to_owned());
        for (command, served, fed) in [
            (&old, "0000 0000", "import_energy=5123.5 counted.import_energy=9000"),
            (&new, "45A0 1C00", "import_energy=5124"),
            (&old, "45A0 2000", "import_energy=12"),
            (&new, "4140 0000", "import_energy=0"),
            (&old, "4140 0000", "power=0"),
            (&new, "4140 0000", "import_energy=nan"),
            (&old, "4140 0000", "power=0"),
        ] {
            let service = rig.start(&mut rig.command(command));
            rig.run("rtud set power=0").ok();
            bus.expect("01 04 0048 0002", &format!("01 04 04 {served}"));
            rig.run(&format!("rtud set {fed}")).ok();
            service.end(Signal::SIGTERM).ok();
            if reboots {
                std::fs::remove_file(rig.image_path()).unwrap();
            }
        }
    }
}

#[test]
#[ignore = "needs builds of the releases"]
fn their_status_works_once_a_request_has_failed_for_want_of_an_application() {
    let (rig, bus, _service) = Rig::serving("[[slave]]\nid = 1\nfunction = { code = 65, length = 0 }");
    bus.expect("01 41", "01 C1 04");
    eventually("it is counted", || !rig.status().slaves[0].rejected.is_empty());
    rig.run(&released("status")).ok();
    rig.run(&second("status")).ok();
}
