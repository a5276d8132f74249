//! The most that `preread.max_bytes` allows comes a byte at a time. A parser that started again at
//! each would read 500 GB.

use super::http::Part;
use super::*;

const MAX_LEN: usize = 1 << 20;

fn trickle<T>(bytes: &[u8], scan: impl Fn(&[u8], &mut Bookmark) -> Scan<T>) -> Option<T> {
    let mut bookmark = Bookmark::default();
    for length in 0..=bytes.len() {
        match scan(&bytes[..length], &mut bookmark) {
            Scan::Found(found) => return Some(found),
            Scan::Incomplete => {}
            Scan::Absent => break,
        }
    }
    None
}

#[test]
fn no_piece_of_a_request_is_read_again() {
    let (header, cookie, query) = (Part::Header("k"), Part::Cookie("k"), Part::Query("k"));
    // What is between the bars is repeated.
    let cases = [
        (header, "|\r\n|GET / HTTP/1.1\r\nk: v\n"),
        (header, "|GET| / HTTP/1.1\r\nk: v\n"),
        (header, "GET |/| HTTP/1.1\r\nk: v\n"),
        (header, "GET / HTTP/1.|1|\r\nk: v\n"),
        (header, "GET / HTTP/1.1\r\n|a|:\nk: v\n"),
        (header, "GET / HTTP/1.1\r\n|a:\n|k: v\n"),
        (header, "GET / HTTP/1.1\r\na:|b|\nk: v\n"),
        (header, "GET / HTTP/1.1\r\nk:| |v\n"),
        (cookie, "GET / HTTP/1.1\r\nCookie: |a|;k=v;"),
        (cookie, "GET / HTTP/1.1\r\nCookie: |a=b;|k=v;"),
        (query, "GET |/|?k=v "),
        (query, "GET /?|a|&k=v "),
        (query, "GET /?|a&|k=v "),
    ];
    for (part, shape) in cases {
        let [start, middle, end] = shape.split('|').collect::<Vec<_>>().try_into().unwrap();
        let request = [start, &middle.repeat(MAX_LEN / middle.len()), end].concat();
        let found = trickle(request.as_bytes(), |bytes, mark| http::scan(bytes, part, mark));
        assert_eq!(found, Some(b"v".into()), "{shape:?}");
    }
}

#[test]
fn no_record_of_a_hello_is_read_again() {
    let length = MAX_LEN / 6;
    let mut message = vec![0; length];
    message[..4].copy_from_slice(&(1 << 24 | (length as u32 - 4)).to_be_bytes());
    let records = Vec::from_iter(message.into_iter().flat_map(|byte| [22, 3, 1, 0, 1, byte]));
    assert_eq!(trickle(&records, tls_hello::scan), Some(tls_hello::Hello::default()));
}

#[test]
fn a_first_line_is_searched_once() {
    let mut bookmark = Bookmark::default();
    let mut scan = |bytes| first_line::scan(bytes, first_line::Rule::Word(2), &mut bookmark);
    assert_eq!(scan(b"abc"), Scan::Incomplete);
    // A second search would stop at the newline that has been put in what was searched.
    assert_eq!(scan(b"a\nc key\n").map(|line| line.token), Scan::Found(&b"key"[..]));
}
