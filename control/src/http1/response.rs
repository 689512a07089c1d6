//! An HTTP/1.1 response, after which the connection closes.

use http::StatusCode;
use longhaul_proto::Failure;
use serde::{Deserialize, Serialize};

/// The answer to a CONNECT after which the connection is the stream.
pub(crate) const ESTABLISHED: &[u8] = b"HTTP/1.1 200 OK\r\n\r\n";

/// The body of every refusal.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Problem {
    /// What went wrong, for people to read.
    pub error: String,
}

#[derive(Debug)]
pub(crate) struct Response {
    status: StatusCode,
    /// Whole lines.
    headers: String,
    body: Vec<u8>,
}

impl Response {
    pub(crate) fn empty(status: StatusCode) -> Self {
        Self { status, headers: String::new(), body: Vec::new() }
    }

    pub(crate) fn ok(content_type: &'static str, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        let headers = format!("Content-Type: {content_type}\r\nContent-Length: {}\r\n", body.len());
        Self { status: StatusCode::OK, headers, body }
    }

    pub(crate) fn json(document: &impl Serialize) -> Self {
        let mut body = serde_json::to_vec(document).expect("the documents have only strings as keys");
        body.push(b'\n');
        Self::ok("application/json", body)
    }

    pub(crate) fn problem(status: StatusCode, why: impl Into<String>) -> Self {
        Self { status, ..Self::json(&Problem { error: why.into() }) }
    }

    pub(crate) fn bad_request(why: impl Into<String>) -> Self {
        Self::problem(StatusCode::BAD_REQUEST, why)
    }

    /// The answer to a CONNECT whose stream could not be opened.
    pub(crate) fn not_established(failure: Failure, why: String) -> Self {
        let status = match failure {
            Failure::NotAllowed => StatusCode::FORBIDDEN,
            Failure::Refused | Failure::Reset | Failure::Truncated => StatusCode::BAD_GATEWAY,
            Failure::Unanswered | Failure::TimedOut | Failure::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::problem(status, why)
    }

    pub(crate) fn with_header(mut self, name: &'static str, value: &'static str) -> Self {
        self.headers.extend([name, ": ", value, "\r\n"]);
        self
    }

    /// As the answer to HEAD.
    pub(crate) fn without_body(self) -> Self {
        Self { body: Vec::new(), ..self }
    }

    pub(crate) fn into_bytes(mut self) -> Vec<u8> {
        let head = format!("HTTP/1.1 {}\r\n{}Connection: close\r\n\r\n", self.status, self.headers);
        // In place, since the body may be megabytes.
        self.body.splice(..0, head.into_bytes());
        self.body
    }
}
