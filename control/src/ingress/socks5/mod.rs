//! The server's side of a SOCKS5 handshake.

mod wire;

use std::net::SocketAddr;

use longhaul_proto::Failure;

use self::wire::{Address, Connect, Malformed, Method, Status};
use super::client::{Client, ProxyRequest, Refusal};
use crate::config::{HostPort, User, Users};

pub(super) async fn negotiate(client: &mut Client, users: Option<&Users>) -> Result<ProxyRequest, Refusal> {
    let no_method = |why| Refusal::new(why, wire::emit_method(Method::NoneAcceptable));
    let greeting = client.read(wire::MAX_LEN, wire::parse_greeting).await?;
    let greeting = greeting.map_err(|_| no_method("it does not speak SOCKS5"))?;
    let user = if greeting.anonymous && users.is_none() {
        client.write(&wire::emit_method(Method::Anonymous)).await?;
        None
    } else if greeting.password {
        client.write(&wire::emit_method(Method::Password)).await?;
        log_in(client, users).await?
    } else {
        return Err(no_method("it offers no password"));
    };
    let request =
        client.read(wire::MAX_LEN, wire::parse_connect).await?.map_err(|malformed| match malformed {
            Malformed::Version => refusal("its request is not SOCKS5", Status::GeneralFailure),
            Malformed::Command => refusal("only CONNECT is served", Status::CommandNotSupported),
            Malformed::AddressType => {
                refusal("its type of address is unknown", Status::AddressTypeNotSupported)
            }
        })?;
    let target =
        target(&request).ok_or_else(|| refusal("its target is not valid", Status::HostUnreachable))?;
    Ok(ProxyRequest { target, user })
}

/// Without `users` any login will do: some clients that have a password offer nothing else.
async fn log_in(client: &mut Client, users: Option<&Users>) -> Result<Option<User>, Refusal> {
    let denial = |why| Refusal::new(why, wire::emit_login_verdict(false));
    let login = client.read(wire::MAX_LEN, wire::parse_login).await?;
    let login = login.map_err(|_| denial("its login is malformed"))?;
    let authenticate = |users: &Users| {
        let user = users.authenticate(&login.name, &login.password);
        user.cloned().ok_or_else(|| denial("its name or password is wrong"))
    };
    let user = users.map(authenticate).transpose()?;
    client.write(&wire::emit_login_verdict(true)).await?;
    Ok(user)
}

fn target(&Connect { ref address, port }: &Connect) -> Option<HostPort> {
    let literal = |ip| SocketAddr::new(ip, port).to_string();
    let text = match address {
        Address::Ip(ip) => literal(*ip),
        // Clients that leave names to the proxy send addresses as names too, IPv6 without brackets.
        Address::Name(name) => {
            let name = str::from_utf8(name).ok()?;
            name.parse().map_or_else(|_| format!("{name}:{port}"), literal)
        }
    };
    text.parse().ok()
}

fn refusal(why: &'static str, status: Status) -> Refusal {
    Refusal::new(why, wire::emit_status(status))
}

/// What the client is told once the far side has connected, or failed to.
pub(super) fn reply(outcome: Result<(), Failure>) -> Vec<u8> {
    let status = match outcome {
        Ok(()) => Status::Succeeded,
        Err(Failure::NotAllowed) => Status::NotAllowed,
        Err(Failure::Refused) => Status::ConnectionRefused,
        Err(Failure::Unanswered | Failure::TimedOut) => Status::NetworkUnreachable,
        Err(_) => Status::GeneralFailure,
    };
    wire::emit_status(status).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_an_address_a_host_name_or_refused() {
        let named = |name: &[u8]| target(&Connect { address: Address::Name(name.into()), port: 80 });
        for (name, expected) in [("DB.test", "db.test:80"), ("::1", "[::1]:80"), ("[::1]", "[::1]:80")] {
            assert_eq!(named(name.as_bytes()).unwrap().to_string(), expected);
        }
        for name in [&b""[..], b"@backup", b"db:22", b"a\nb", b"\xff", b"0.0.0.0", &[b'a'; 255]] {
            assert_eq!(named(name), None, "{name:?}");
        }
    }
}
