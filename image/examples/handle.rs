//! Prints the nanoseconds that setting and getting the f32 "power" by handle take in Rust. Usage: handle IMAGE CALLS

use std::time::Instant;

fn nanoseconds_each(calls: u32, call: impl FnMut(u32)) -> f64 {
    let start = Instant::now();
    (0..calls).for_each(call);
    start.elapsed().as_secs_f64() * 1e9 / f64::from(calls)
}

fn main() {
    let arguments: Vec<_> = std::env::args().collect();
    let power = rtud_image::Image::open(&arguments[1]).and_then(|image| image.handle("power")).unwrap();
    let calls = arguments[2].parse().unwrap();
    let set = nanoseconds_each(calls, |it| power.set(it as f32).unwrap());
    let get = nanoseconds_each(calls, |_| drop(std::hint::black_box(power.get().unwrap())));
    println!("{set} {get}");
}
