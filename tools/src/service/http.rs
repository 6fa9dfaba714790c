//! The little of HTTP that a scrape needs: `GET /metrics`, once on each connection.

use super::metrics;
use super::shared::Service;

pub const REQUEST_BYTES: usize = 16 * 1024;

/// Where the empty line after the headers is, once it has come.
pub fn end_of_head(request: &[u8]) -> Option<usize> {
    let is_end = |rest: &[u8]| rest.starts_with(b"\n\r\n") || rest.starts_with(b"\n\n");
    (0..request.len()).find(|&at| is_end(&request[at..]))
}

pub fn respond(head: &[u8], service: &Service) -> Vec<u8> {
    let head = String::from_utf8_lossy(head);
    let mut words = head.split_ascii_whitespace();
    let (method, path) = (words.next(), words.next().and_then(|target| target.split('?').next()));
    let (status, body) = match (method, path) {
        (Some("GET" | "HEAD"), Some("/metrics")) => match metrics::text(service) {
            Ok(text) => ("200 OK", text),
            Err(error) => ("500 Internal Server Error", format!("{error}\n")),
        },
        (Some("GET" | "HEAD"), Some(_)) => ("404 Not Found", "try /metrics\n".into()),
        (Some(_), Some(_)) => ("405 Method Not Allowed", "try GET /metrics\n".into()),
        _ => ("400 Bad Request", "try GET /metrics\n".into()),
    };
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: {}; charset=utf-8\r\nContent-Length: {}\r\n\
         X-Content-Type-Options: nosniff\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        prometheus::TEXT_FORMAT,
        body.len(),
        if method == Some("HEAD") { "" } else { &body },
    )
    .into_bytes()
}
