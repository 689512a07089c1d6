//! The messages of SOCKS5 (RFC 1928) and of its passwords (RFC 1929), as pure functions of bytes.
//!
//! This file needs nothing but `std`, so that a fuzzer can include it by its path. Each parser looks at
//! the start of its input, and gives the message with its length, or `None` if more bytes must come.

use std::net::IpAddr;

const VERSION: u8 = 5;
const LOGIN_VERSION: u8 = 1;
const CONNECT: u8 = 1;
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;

/// The longest message: a login with the longest name and password.
pub(crate) const MAX_LEN: usize = 1 + 2 * (1 + u8::MAX as usize);

pub(crate) type Parsed<T> = Result<Option<(T, usize)>, Malformed>;

/// Why bytes can never become a message that we serve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Malformed {
    Version,
    Command,
    AddressType,
}

/// A way to authenticate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    Anonymous = 0,
    Password = 2,
    NoneAcceptable = 0xff,
}

/// The answer to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Succeeded = 0,
    GeneralFailure = 1,
    NotAllowed = 2,
    NetworkUnreachable = 3,
    HostUnreachable = 4,
    ConnectionRefused = 5,
    CommandNotSupported = 7,
    AddressTypeNotSupported = 8,
}

/// The methods that a client offers, of those that we know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Greeting {
    pub(crate) anonymous: bool,
    pub(crate) password: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Login {
    pub(crate) name: Vec<u8>,
    pub(crate) password: Vec<u8>,
}

/// A request to connect.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Connect {
    pub(crate) address: Address,
    pub(crate) port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    Ip(IpAddr),
    /// The client's bytes, unchecked.
    Name(Vec<u8>),
}

pub(crate) fn parse_greeting(bytes: &[u8]) -> Parsed<Greeting> {
    parse(bytes, |input| {
        input.expect(VERSION, Malformed::Version)?;
        let methods = input.counted()?;
        let offers = |method| methods.contains(&(method as u8));
        Ok(Greeting { anonymous: offers(Method::Anonymous), password: offers(Method::Password) })
    })
}

pub(crate) fn parse_login(bytes: &[u8]) -> Parsed<Login> {
    parse(bytes, |input| {
        input.expect(LOGIN_VERSION, Malformed::Version)?;
        Ok(Login { name: input.counted()?.into(), password: input.counted()?.into() })
    })
}

pub(crate) fn parse_connect(bytes: &[u8]) -> Parsed<Connect> {
    parse(bytes, |input| {
        input.expect(VERSION, Malformed::Version)?;
        input.expect(CONNECT, Malformed::Command)?;
        let address = match input.array()? {
            [_reserved, IPV4] => Address::Ip(input.array::<4>()?.into()),
            [_reserved, IPV6] => Address::Ip(input.array::<16>()?.into()),
            [_reserved, NAME] => Address::Name(input.counted()?.into()),
            _ => return Err(Stop::Malformed(Malformed::AddressType)),
        };
        Ok(Connect { address, port: u16::from_be_bytes(input.array()?) })
    })
}

pub(crate) fn emit_method(method: Method) -> [u8; 2] {
    [VERSION, method as u8]
}

pub(crate) fn emit_login_verdict(accepted: bool) -> [u8; 2] {
    [LOGIN_VERSION, u8::from(!accepted)]
}

/// The address that the far gateway connected from is not known here, so it is given as 0.0.0.0:0.
pub(crate) fn emit_status(status: Status) -> [u8; 10] {
    [VERSION, status as u8, 0, IPV4, 0, 0, 0, 0, 0, 0]
}

enum Stop {
    Incomplete,
    Malformed(Malformed),
}

/// The bytes that are yet to be parsed.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Stop> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Stop::Incomplete)?;
        self.0 = rest;
        Ok(*array)
    }

    /// Bytes behind a one-byte length.
    fn counted(&mut self) -> Result<&'a [u8], Stop> {
        let [len] = self.array()?;
        self.0.split_off(..usize::from(len)).ok_or(Stop::Incomplete)
    }

    fn expect(&mut self, byte: u8, otherwise: Malformed) -> Result<(), Stop> {
        if self.array()? == [byte] { Ok(()) } else { Err(Stop::Malformed(otherwise)) }
    }
}

fn parse<T>(bytes: &[u8], message: impl FnOnce(&mut Input<'_>) -> Result<T, Stop>) -> Parsed<T> {
    let mut input = Input(bytes);
    match message(&mut input) {
        Ok(message) => Ok(Some((message, bytes.len() - input.0.len()))),
        Err(Stop::Incomplete) => Ok(None),
        Err(Stop::Malformed(why)) => Err(why),
    }
}

#[cfg(test)]
mod tests {
    use std::fmt::Debug;

    use super::*;

    /// The message must be awaited until its last byte, and what follows it left alone.
    #[track_caller]
    fn assert_parses<T: Debug + PartialEq>(parser: fn(&[u8]) -> Parsed<T>, bytes: &[u8], message: T) {
        (0..bytes.len()).for_each(|len| assert_eq!(parser(&bytes[..len]), Ok(None), "{len} bytes"));
        assert_eq!(parser(&[bytes, b"GET /"].concat()), Ok(Some((message, bytes.len()))));
    }

    #[test]
    fn messages_end_exactly_where_they_should() {
        assert_parses(parse_greeting, &[5, 2, 1, 2], Greeting { anonymous: false, password: true });
        assert_parses(parse_greeting, &[5, 0], Greeting { anonymous: false, password: false });
        assert_parses(parse_login, b"\x01\x03ann\x02pw", Login { name: "ann".into(), password: "pw".into() });
        for (address, bytes) in [
            (Address::Ip([192, 0, 2, 1].into()), vec![1, 192, 0, 2, 1]),
            (Address::Ip([4u8; 16].into()), vec![4; 17]),
            (Address::Name("db".into()), b"\x03\x02db".into()),
        ] {
            let request = [&[5, 1, 0], &bytes[..], &[1, 187]].concat();
            assert_parses(parse_connect, &request, Connect { address, port: 443 });
        }
    }

    #[test]
    fn the_longest_message_fits_the_limit() {
        let login = [&[1], &[255; 512][..]].concat();
        assert_eq!(parse_login(&login).unwrap().unwrap().1, MAX_LEN);
    }

    #[test]
    fn what_is_not_served_is_refused_at_its_first_wrong_byte() {
        assert_eq!(parse_greeting(&[4]), Err(Malformed::Version));
        assert_eq!(parse_login(&[5]), Err(Malformed::Version));
        assert_eq!(parse_connect(&[5, 3]), Err(Malformed::Command));
        assert_eq!(parse_connect(&[5, 1, 0, 2]), Err(Malformed::AddressType));
    }
}
