//! A WAN acceleration gateway that carries TCP flows over UDT.

mod check;
mod keygen;
mod run;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "longhaul", version, about)]
enum Command {
    /// Write a new private key to a file, and print its public key
    Keygen(keygen::Arguments),
    /// Validate a configuration and its key file
    Check(check::Arguments),
    /// Run a gateway in the foreground; SIGTERM drains it
    Run(run::Arguments),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Keygen(arguments) => keygen::execute(&arguments),
        Command::Check(arguments) => check::execute(&arguments),
        Command::Run(arguments) => run::execute(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
