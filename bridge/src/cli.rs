//! The command line. packaging/manuals.rs makes the man page from this file.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::{Parser, Subcommand};

/// Feeds rtud from MQTT and HTTP, publishes its values, and shows it in a browser
#[derive(Parser)]
#[command(name = "rtud-bridge", version, arg_required_else_help = true)]
pub struct Cli {
    /// The configuration file
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Serve the page at this address, such as 127.0.0.1:8502
    #[arg(long, value_name = "ADDRESS")]
    pub web: Option<SocketAddr>,
    /// Serve the page only to a reverse proxy at this address, under any host name
    #[arg(long, value_name = "ADDRESS", requires = "web")]
    pub proxy: Option<IpAddr>,
    /// The image's name [default: the file's `image`, $RTUD_IMAGE, or "default"]
    #[arg(long, global = true, value_name = "NAME")]
    pub image: Option<String>,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Check the configuration against the running image; nothing is set
    Check {
        /// Also ask each source once, and show which points that would set
        #[arg(long)]
        once: bool,
        /// How many seconds --once waits for MQTT messages
        #[arg(long, default_value_t = 15, value_name = "SECONDS")]
        wait: u16,
    },
}
