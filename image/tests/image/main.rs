//! The image as applications and the service use it, through real files in /dev/shm and real processes.

mod access;
mod children;
mod damage;
mod encodings;
mod filling;
mod format;
mod hosts;
mod keys;
mod layouts;
mod os;
mod processes;
mod replacement;
mod rules;
mod staleness;
mod state;
mod support;
mod writes;
