//! The head of an HTTP/1.1 request. No route takes a body.

use std::borrow::Cow;

use http::StatusCode;
use percent_encoding::percent_decode_str;

use super::response::Response;

const MAX_HEADERS: usize = 64;

pub(crate) struct Request {
    pub(crate) method: String,
    /// A path with its query, or what CONNECT is to reach.
    pub(crate) target: String,
    headers: Vec<(String, String)>,
}

impl Request {
    /// A buffer of this size holds any request that `parse` takes.
    pub(crate) const MAX_LEN: usize = 8 << 10;

    /// The request at the start of `bytes` and its length, if all of it is there.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, Response> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Request::new(&mut headers);
        let len = match head.parse(bytes) {
            Ok(httparse::Status::Complete(len)) => len,
            Ok(httparse::Status::Partial) if bytes.len() < Self::MAX_LEN => return Ok(None),
            Ok(httparse::Status::Partial) => return Err(too_large(Self::MAX_LEN, "bytes")),
            Err(httparse::Error::TooManyHeaders) => return Err(too_large(MAX_HEADERS, "headers")),
            Err(error) => return Err(Response::bad_request(format!("not an HTTP/1.1 request: {error}"))),
        };
        let own =
            |header: &httparse::Header| (header.name.into(), String::from_utf8_lossy(header.value).into());
        let request = Self {
            method: head.method.unwrap_or_default().into(),
            target: head.path.unwrap_or_default().into(),
            headers: head.headers.iter().map(own).collect(),
        };
        Ok(Some((request, len)))
    }

    /// The value of each header called `name`.
    pub(crate) fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers
            .iter()
            .filter(move |(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
    }

    pub(crate) fn has_body(&self) -> bool {
        self.headers("Transfer-Encoding").count() > 0 || self.headers("Content-Length").any(|len| len != "0")
    }

    fn path_and_query(&self) -> (&str, &str) {
        // Clients that take the socket for a proxy send whole URLs.
        let url = self.target.strip_prefix("http://");
        let target = url.and_then(|url| Some(&url[url.find('/')?..])).unwrap_or(&self.target);
        target.split_once('?').unwrap_or((target, ""))
    }

    /// The decoded parts of the path.
    pub(crate) fn segments(&self) -> Vec<Cow<'_, str>> {
        self.path_and_query().0.split('/').filter(|segment| !segment.is_empty()).map(decode).collect()
    }

    /// The value of each parameter in the query. All must be called `name`: a mistyped filter is an error.
    pub(crate) fn parameters(&self, name: &str) -> Result<Vec<String>, Response> {
        let value = |pair: &str| match pair.split_once('=') {
            Some((key, value)) if key == name => Ok(decode(&value.replace('+', " ")).into_owned()),
            _ => Err(Response::bad_request(format!("unknown parameter {pair:?}; write ?{name}=NAME"))),
        };
        self.path_and_query().1.split('&').filter(|pair| !pair.is_empty()).map(value).collect()
    }
}

fn too_large(limit: usize, unit: &str) -> Response {
    let why = format!("the request has more than {limit} {unit}");
    Response::problem(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, why)
}

fn decode(text: &str) -> Cow<'_, str> {
    percent_decode_str(text).decode_utf8_lossy()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn get(target: &str) -> Request {
        Request::parse(format!("GET {target} HTTP/1.1\r\n\r\n").as_bytes()).unwrap().unwrap().0
    }

    #[test]
    fn a_request_ends_at_its_empty_line() {
        let head = "CONNECT @db HTTP/1.1\r\nlonghaul-peer:  Zürich \r\nLonghaul-Peer: b\r\n\r\n";
        let bytes = format!("{head}early data").into_bytes();
        assert!((0..head.len()).all(|len| Request::parse(&bytes[..len]).unwrap().is_none()));
        let (request, len) = Request::parse(&bytes).unwrap().unwrap();
        assert_eq!((request.target.as_str(), len), ("@db", head.len()));
        assert_eq!(request.headers("Longhaul-Peer").collect::<Vec<_>>(), ["Zürich", "b"]);
    }

    #[test]
    fn paths_and_queries_are_decoded() {
        assert_eq!(get("/v1/peers/a%2Fb+c/?x").segments(), ["v1", "peers", "a/b+c"]);
        assert_eq!(get("http://localhost/metrics").segments(), ["metrics"]);
        assert_eq!(get("/ready?peer=a+b&peer=%C3%BC%2B").parameters("peer").unwrap(), ["a b", "ü+"]);
        assert!(get("/ready?peers=a").parameters("peer").is_err());
    }
}
