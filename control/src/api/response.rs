//! An HTTP/1.1 response, after which the connection closes.

use http::StatusCode;
use serde::Serialize;

use super::documents::Problem;

#[derive(Debug)]
pub(crate) struct Response {
    status: StatusCode,
    /// Whole lines.
    headers: String,
    body: Vec<u8>,
}

impl Response {
    pub(super) fn empty(status: StatusCode) -> Self {
        Self { status, headers: String::new(), body: Vec::new() }
    }

    pub(super) fn ok(content_type: &'static str, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        let headers = format!("Content-Type: {content_type}\r\nContent-Length: {}\r\n", body.len());
        Self { status: StatusCode::OK, headers, body }
    }

    pub(super) fn json(document: &impl Serialize) -> Self {
        let mut body = serde_json::to_vec(document).expect("the documents have only strings as keys");
        body.push(b'\n');
        Self::ok("application/json", body)
    }

    pub(crate) fn problem(status: StatusCode, why: impl Into<String>) -> Self {
        Self { status, ..Self::json(&Problem { error: why.into() }) }
    }

    pub(super) fn bad_request(why: impl Into<String>) -> Self {
        Self::problem(StatusCode::BAD_REQUEST, why)
    }

    pub(crate) fn with_header(mut self, name: &'static str, value: &'static str) -> Self {
        self.headers.extend([name, ": ", value, "\r\n"]);
        self
    }

    /// As the answer to HEAD.
    pub(super) fn without_body(self) -> Self {
        Self { body: Vec::new(), ..self }
    }

    pub(crate) fn into_bytes(self) -> Vec<u8> {
        let head = format!("HTTP/1.1 {}\r\n{}Connection: close\r\n\r\n", self.status, self.headers);
        [head.into_bytes(), self.body].concat()
    }
}
