//! The server's side of an HTTP CONNECT handshake (RFC 9110, section 9.3.6).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::StatusCode;
use longhaul_proto::Failure;

use super::client::{Client, ProxyRequest, Refusal};
use crate::config::{User, Users};
use crate::http1::{ESTABLISHED, Request, Response};

pub(super) async fn negotiate(client: &mut Client, users: Option<&Users>) -> Result<ProxyRequest, Refusal> {
    let request = client.read(Request::MAX_LEN, Request::parse).await?;
    let request = request
        .map_err(|response| Refusal::new("the request is malformed or too large", response.into_bytes()))?;
    if request.method != "CONNECT" {
        let why = "only CONNECT is served; with curl, add --proxytunnel";
        let response = Response::problem(StatusCode::METHOD_NOT_ALLOWED, why).with_header("Allow", "CONNECT");
        return Err(Refusal::new(why, response.into_bytes()));
    }
    let user = users.map(|users| authenticate(&request, users)).transpose()?;
    let target = request
        .target
        .parse()
        .map_err(|_| refusal(StatusCode::BAD_REQUEST, "the target is not HOST:PORT"))?;
    Ok(ProxyRequest { target, user })
}

fn authenticate(request: &Request, users: &Users) -> Result<User, Refusal> {
    let challenge = |why| {
        let response = Response::problem(StatusCode::PROXY_AUTHENTICATION_REQUIRED, why)
            .with_header("Proxy-Authenticate", r#"Basic realm="longhaul", charset="UTF-8""#);
        Refusal::new(why, response.into_bytes())
    };
    // Many clients send a password only once they have been asked for it.
    let authorization = request.headers("Proxy-Authorization").next();
    let authorization = authorization.ok_or_else(|| challenge("a password is needed").unlogged())?;
    basic_user(authorization, users).cloned().ok_or_else(|| challenge("the name or password is wrong"))
}

/// The user whom a header of the Basic scheme (RFC 7617) proves.
fn basic_user<'a>(authorization: &str, users: &'a Users) -> Option<&'a User> {
    let (scheme, encoded) = authorization.split_once(' ')?;
    let login = STANDARD.decode(encoded.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let colon = login.iter().position(|&byte| byte == b':')?;
    users.authenticate(&login[..colon], &login[colon + 1..])
}

fn refusal(status: StatusCode, why: &'static str) -> Refusal {
    Refusal::new(why, Response::problem(status, why).into_bytes())
}

/// What the client is told once the far side has connected, or failed to.
pub(super) fn reply(outcome: Result<(), Failure>) -> Vec<u8> {
    match outcome {
        Ok(()) => ESTABLISHED.into(),
        Err(failure) => Response::not_established(failure, failure.to_string()).into_bytes(),
    }
}
