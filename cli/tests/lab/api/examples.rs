//! The examples of `docs/api.md`, run as they stand there.

use longhaul_bench::require_root;

use super::*;

/// Starts the page's block in `language`, with the lab's socket, peer and target put in.
fn start(pair: &Pair, language: &str, interpreter: [&str; 2]) -> Process {
    let page = read_docs("api.md");
    let block = page.split(&format!("```{language}\n")).nth(1).unwrap().split("```").next().unwrap();
    let program = block
        .replace("/run/longhaul/api.sock", pair.near.api_socket().to_str().unwrap())
        .replace("frankfurt", "other")
        .replace("127.0.0.1:8080", &pair.route.target.to_string());
    Site::HOST.spawn(interpreter[0], [interpreter[1], &program]).unwrap()
}

#[test]
fn curl_and_python_work_as_the_manual_shows() {
    require_root!();
    let pair = tunnel();
    let listener = pair.lab.b.listen(pair.route.target).unwrap();

    let curl = start(&pair, "sh", ["sh", "-ec"]);
    listener.accept().unwrap().0.write_all(b"a greeting").unwrap();
    let output = curl.finish(PATIENCE).unwrap();
    for words in [r#""mode":"udp""#, "[]", r#""needs_restart":[]"#, "longhaul_peer_up", "a greeting"] {
        assert_contains(&output, words);
    }

    let python = start(&pair, "python", ["python3", "-c"]);
    let (mut server, _) = listener.accept().unwrap();
    let mut request = [0; 18];
    server.read_exact(&mut request).unwrap();
    assert_eq!(&request, b"GET / HTTP/1.0\r\n\r\n");
    server.write_all(b"a page").unwrap();
    drop(server);
    assert_eq!(python.finish(PATIENCE).unwrap(), "a page\n");
}
