//! A download by curl, from a web server that answers one request.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use super::Digest;
use crate::gateway::Route;
use crate::lab::{Process, Scratch, Site};

/// Long enough for a gibibyte on a busy machine.
const TIME_LIMIT: Duration = Duration::from_secs(240);

/// A finished download.
#[derive(Clone, Copy, Debug)]
pub struct Download {
    /// Of the file that curl wrote.
    pub digest: Digest,
    /// From the start of the connection to the last byte.
    pub time: Duration,
}

/// Serves the `length` bytes of `body` at the route's target, and has curl fetch them from its entrance.
pub fn download(
    client: &Site,
    server: &Site,
    route: &Route,
    body: impl Read + Send + 'static,
    length: u64,
) -> Result<Download> {
    let listener = server.listen(route.target)?;
    let server = thread::spawn(move || serve(&listener, body, length));

    let scratch = Scratch::new()?;
    let file = scratch.path("download");
    let mut command = client.curl();
    command.args(["--write-out", "%{time_total}", "--output"]).arg(&file);
    command.arg(format!("http://{}/", route.entrance));
    let seconds = Process::spawn(command)?.finish(TIME_LIMIT)?;
    server.join().expect("the web server does not panic").context("the web server failed")?;
    Ok(Download { digest: Digest::of(File::open(file)?)?, time: Duration::from_secs_f64(seconds.parse()?) })
}

fn serve(listener: &TcpListener, mut body: impl Read, length: u64) -> io::Result<()> {
    let (stream, _) = listener.accept()?;
    // Closing with part of the request unread would reset the connection.
    for line in BufReader::new(&stream).lines() {
        if line?.is_empty() {
            break;
        }
    }
    let mut response = BufWriter::with_capacity(256 << 10, &stream);
    write!(response, "HTTP/1.1 200 OK\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n")?;
    io::copy(&mut body, &mut response)?;
    response.flush()
}
