//! The server's side of an HTTP CONNECT handshake (RFC 9110, section 9.3.6).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use longhaul_proto::Failure;

use super::client::{Client, Petition, Refusal};
use crate::config::{User, Users};

const MAX_HEAD_LEN: usize = 8192;
const MAX_HEADERS: usize = 64;

/// What matters of a request.
struct Head {
    is_connect: bool,
    target: String,
    authorization: Option<Vec<u8>>,
}

pub(super) async fn negotiate(client: &mut Client, users: Option<&Users>) -> Result<Petition, Refusal> {
    let head = client.read(MAX_HEAD_LEN, parse_head).await??;
    if !head.is_connect {
        let why = "only CONNECT is served; with curl, add --proxytunnel";
        return Err(refusal("405 Method Not Allowed", "Allow: CONNECT\r\n", why));
    }
    let user = users.map(|users| authenticate(head.authorization.as_deref(), users)).transpose()?;
    let target =
        head.target.parse().map_err(|_| refusal("400 Bad Request", "", "the target is not HOST:PORT"))?;
    Ok(Petition { target, user })
}

fn parse_head(bytes: &[u8]) -> Result<Option<(Head, usize)>, Refusal> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let len = match request.parse(bytes) {
        Ok(httparse::Status::Complete(len)) => len,
        Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD_LEN => return Ok(None),
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            return Err(refusal("431 Request Header Fields Too Large", "", "the request is too large"));
        }
        Err(_) => return Err(refusal("400 Bad Request", "", "the request is not HTTP/1")),
    };
    let authorization =
        request.headers.iter().find(|header| header.name.eq_ignore_ascii_case("proxy-authorization"));
    let head = Head {
        is_connect: request.method == Some("CONNECT"),
        target: request.path.unwrap_or_default().to_owned(),
        authorization: authorization.map(|header| header.value.to_vec()),
    };
    Ok(Some((head, len)))
}

fn authenticate(authorization: Option<&[u8]>, users: &Users) -> Result<User, Refusal> {
    let challenge = |why| {
        let header = "Proxy-Authenticate: Basic realm=\"longhaul\", charset=\"UTF-8\"\r\n";
        refusal("407 Proxy Authentication Required", header, why)
    };
    // Many clients send a password only once they have been asked for it.
    let authorization = authorization.ok_or_else(|| challenge("a password is needed").unlogged())?;
    basic_user(authorization, users).cloned().ok_or_else(|| challenge("the name or password is wrong"))
}

/// The user whom a header of the Basic scheme (RFC 7617) proves.
fn basic_user<'a>(authorization: &[u8], users: &'a Users) -> Option<&'a User> {
    let (scheme, encoded) = str::from_utf8(authorization).ok()?.split_once(' ')?;
    let login = STANDARD.decode(encoded.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let colon = login.iter().position(|&byte| byte == b':')?;
    users.authenticate(&login[..colon], &login[colon + 1..])
}

fn refusal(status: &str, headers: &str, why: &'static str) -> Refusal {
    Refusal::new(why, error_response(status, headers, why))
}

fn error_response(status: &str, headers: &str, why: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\n{headers}Content-Type: text/plain\r\nContent-Length: {}\r\n\
         Connection: close\r\n\r\n{why}\n",
        why.len() + 1
    )
}

/// What the client is told once the far side has connected, or failed to.
pub(super) fn reply(outcome: Result<(), Failure>) -> Vec<u8> {
    let Err(failure) = outcome else { return "HTTP/1.1 200 OK\r\n\r\n".into() };
    let status = match failure {
        Failure::NotAllowed => "403 Forbidden",
        Failure::Unanswered | Failure::Overloaded => "503 Service Unavailable",
        Failure::TimedOut => "504 Gateway Timeout",
        _ => "502 Bad Gateway",
    };
    error_response(status, "", &failure.to_string()).into()
}
