//! `sendfile` and `recvfile`.

use std::io::{self, Read, Seek, SeekFrom, Write};

use longhaul_datapath::socket::Notice;

use super::transfer::Patience;
use super::{Error, ErrorCode, Kind, Result, Socket};

/// Large enough to make system calls cheap, and small enough to stay in cache.
const BLOCK: u64 = 256 * 1024;

impl Socket {
    /// Sends `size` bytes of `file` from `offset` on, or up to its end, and returns how many. It always blocks.
    ///
    /// `offset` advances with what is queued, even if the call then fails.
    pub fn send_file(&self, file: &mut (impl Read + Seek), offset: &mut u64, size: u64) -> Result<u64> {
        self.send_patience(Kind::Stream)?;
        self.send_within(Patience::Endless, &[], None)?;
        file.seek(SeekFrom::Start(*offset)).map_err(|cause| Error::caused(ErrorCode::ReadOffset, cause))?;
        let (start, mut file, mut block) = (*offset, file.take(size), vec![0; size.min(BLOCK) as usize]);
        loop {
            let mut rest = match file.read(&mut block) {
                Ok(0) => return Ok(*offset - start),
                Ok(len) => &block[..len],
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => continue,
                Err(cause) => return Err(Error::caused(ErrorCode::Read, cause)),
            };
            while !rest.is_empty() {
                let sent = self.send_within(Patience::Endless, rest, None)?;
                (rest, *offset) = (&rest[sent..], *offset + sent as u64);
            }
        }
    }

    /// Receives exactly `size` bytes into `file` from `offset` on, and returns that number. It always blocks.
    ///
    /// `offset` advances with what is written. If writing fails, the peer's next send fails with
    /// [`ErrorCode::Peer`].
    pub fn recv_file(&self, file: &mut (impl Write + Seek), offset: &mut u64, size: u64) -> Result<u64> {
        self.receive_patience(Kind::Stream)?;
        self.receive_within(Patience::Endless, &mut [])?;
        let give_up = |code, cause| {
            self.endpoint.notify(Notice::PeerError);
            Error::caused(code, cause)
        };
        file.seek(SeekFrom::Start(*offset)).map_err(|cause| give_up(ErrorCode::WriteOffset, cause))?;
        let (mut left, mut block) = (size, vec![0; size.min(BLOCK) as usize]);
        while left > 0 {
            let len = self.receive_within(Patience::Endless, &mut block[..left.min(BLOCK) as usize])?;
            if len == 0 {
                return Err(Error::caused(ErrorCode::ConnectionLost, io::ErrorKind::UnexpectedEof));
            }
            file.write_all(&block[..len]).map_err(|cause| give_up(ErrorCode::Write, cause))?;
            (left, *offset) = (left - len as u64, *offset + len as u64);
        }
        file.flush().map_err(|cause| give_up(ErrorCode::Write, cause))?;
        Ok(size)
    }
}
