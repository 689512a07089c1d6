//! The HTTP/1.1 that the local API and the CONNECT proxy both speak.

mod request;
mod response;

pub(crate) use self::request::Request;
pub use self::response::Problem;
pub(crate) use self::response::{ESTABLISHED, Response};
