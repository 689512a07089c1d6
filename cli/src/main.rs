//! A WAN acceleration gateway that carries TCP flows over UDT.

mod backoff;
mod cat;
mod check;
mod client;
mod doctor;
mod flows;
mod init;
mod keygen;
mod logging;
mod manual;
mod notify;
mod reload;
mod run;
mod service;
mod spool;
mod status;
mod table;
mod text;
mod top;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

#[derive(Parser)]
#[command(name = "longhaul", version, about, long_about = manual::DESCRIPTION)]
enum Command {
    /// Write a key and a configuration, and print the block that other sites need
    Init(init::Arguments),
    /// Write a new private key to a file, and print its public key
    Keygen(keygen::Arguments),
    /// Validate a configuration and its key file
    Check(check::Arguments),
    /// Check this machine and its peers against a configuration, and say how to mend what is amiss
    Doctor(doctor::Arguments),
    /// Run a gateway in the foreground; SIGTERM drains it
    Run(run::Arguments),
    /// Show a running gateway's datapath and tunnels
    Status(status::Arguments),
    /// List a running gateway's flows, or close one
    Flows(flows::Arguments),
    /// Watch tunnels and the busiest flows, live
    Top(top::Arguments),
    /// Make a running gateway apply its changed configuration
    Reload(reload::Arguments),
    /// Join standard input and output to a stream, through a gateway or over plain UDT
    Cat(cat::Arguments),
    /// Print a shell's completions
    Completions(manual::Completions),
    /// Write the man pages to a folder
    Man(manual::Pages),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Init(arguments) => init::execute(&arguments),
        Command::Keygen(arguments) => keygen::execute(&arguments),
        Command::Check(arguments) => check::execute(&arguments),
        Command::Doctor(arguments) => doctor::execute(&arguments),
        Command::Run(arguments) => run::execute(&arguments),
        Command::Status(arguments) => status::execute(&arguments),
        Command::Flows(arguments) => flows::execute(&arguments),
        Command::Top(arguments) => top::execute(&arguments),
        Command::Reload(arguments) => reload::execute(&arguments),
        Command::Cat(arguments) => cat::execute(&arguments),
        Command::Completions(arguments) => manual::completions(&arguments, Command::command()),
        Command::Man(arguments) => manual::pages(&arguments, Command::command()),
    };
    logging::finish(outcome.as_ref().err().map(|error| format!("error: {error:#}")).as_deref());
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<run::DriverFailure>() => run::DriverFailure::EXIT_STATUS.into(),
        Err(_) => ExitCode::FAILURE,
    }
}
