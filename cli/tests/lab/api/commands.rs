//! `status`, `flows`, `reload` and `top`.

use longhaul_bench::load::MIB;
use longhaul_bench::{Scratch, require_root, wait_until};

use super::*;
use crate::support::{assert_reset, await_no_flows};

/// The words of the first line that has `word`.
#[track_caller]
fn row<'a>(table: &'a str, word: &str) -> Vec<&'a str> {
    assert_contains(table, word);
    table.lines().find(|line| line.contains(word)).unwrap().split_whitespace().collect()
}

#[test]
fn status_and_flows_show_a_flow_and_close_it() {
    require_root!();
    let pair = tunnel();
    let (flow, bystander) = (pair.open_flow(), pair.open_flow());
    flow.exchange(MIB);
    let (source, target) = (flow.client.local_addr().unwrap().to_string(), pair.route.target.to_string());

    let listed: Value =
        serde_json::from_str(&output_of(command(&pair.near, "flows --json -p other"))).unwrap();
    let listed = listed.as_array().unwrap().iter().find(|flow| flow["source"] == source.as_str()).unwrap();
    for (field, value) in
        [("peer", "other"), ("direction", "outbound"), ("state", "open"), ("target", &target)]
    {
        assert_eq!(listed[field], value);
    }
    assert_eq!([&listed["bytes_sent"], &listed["bytes_received"]], [MIB + 1, MIB + 1]);
    assert!(
        flows(&pair.far)
            .iter()
            .all(|flow| flow["direction"] == "inbound" && flow["target"] == target.as_str())
    );
    let id = listed["id"].to_string();
    assert_contains(&pair.near.get(&format!("/v1/flows/{id}")).unwrap(), &source);
    let table = output_of(command(&pair.near, "flows"));
    assert_eq!(row(&table, &source)[..3], [&id, "other", "outbound"]);
    assert!(row(&table, &source).ends_with(&["1.05", "MB", "1.05", "MB"]), "{table}");

    let status = output_of(command(&pair.near, "status"));
    assert_eq!(row(&status, "other")[..3], ["other", "up", &pair.route.crossing.to_string()]);
    assert_contains(&status, "2 open");
    assert!(!status.contains("warning"), "{status}");
    let status: Value = serde_json::from_str(&output_of(command(&pair.near, "status --json"))).unwrap();
    assert!(status["peers"][0]["bytes_sent"].as_u64().unwrap() > MIB);

    output_of(command(&pair.near, &format!("flows --close {id}")));
    assert_reset(&flow.client);
    assert_reset(&flow.server);
    bystander.exchange(1000);
    assert_contains(&stderr_of_failure(command(&pair.near, &format!("flows --close {id}"))), "is not open");
    drop(bystander);
    await_no_flows(&pair.near);
}

#[test]
fn reload_names_what_needs_a_restart_and_what_is_wrong() {
    let gateway = lone_gateway("");
    assert_eq!(output_of(command(&gateway, "reload")), "reloaded\n");

    gateway.rewrite(&Config::new(Datapath::Udp).gateway("memory = '64MiB'")).unwrap();
    let mut reload = Process::spawn(command(&gateway, "reload")).unwrap();
    assert!(reload.wait(PATIENCE).unwrap().success());
    assert_contains(&reload.stderr(), "memory needs a restart");

    gateway.rewrite(&Config::new(Datapath::Udp).gateway("memry = '64MiB'")).unwrap();
    assert_contains(&stderr_of_failure(command(&gateway, "reload")), "did you mean `memory`");
}

#[test]
fn a_missing_gateway_is_named_with_the_remedy() {
    let mut gateway = lone_gateway("");
    assert_contains(&stderr_of_failure(command(&gateway, "top")), "needs a terminal");
    gateway.process.kill().unwrap();
    assert_contains(&stderr_of_failure(command(&gateway, "status")), "name that path with --socket");
}

/// A terminal of its own.
struct Terminal {
    _server: Process,
    scratch: Scratch,
}

impl Terminal {
    fn running(program: &Command) -> Self {
        let scratch = Scratch::new().unwrap();
        let mut server = Site::HOST.command("tmux");
        server.args(["-f", "/dev/null", "-D", "-S"]).arg(scratch.path("tmux"));
        let mut server = Process::spawn(server).unwrap();
        server.wait_until_ready(|_| Ok(UnixStream::connect(scratch.path("tmux")).is_ok())).unwrap();
        let terminal = Self { _server: server, scratch };
        let mut start = terminal.tmux("new-session -d -x 120 -y 30");
        start.args(["sh", "-c", r#""$@"; echo "exit $?"; cat"#, "sh"]);
        start.arg(program.get_program()).args(program.get_args());
        output_of(start);
        terminal
    }

    fn tmux(&self, line: &str) -> Command {
        let mut command = Site::HOST.command("tmux");
        command.arg("-S").arg(self.scratch.path("tmux")).args(line.split(' '));
        command
    }

    #[track_caller]
    fn await_screen(&self, mut holds: impl FnMut(&str) -> bool) {
        let mut screen = String::new();
        let outcome = wait_until("the screen is as expected", || {
            screen = output_of(self.tmux("capture-pane -p"));
            Ok(holds(&screen))
        });
        outcome.unwrap_or_else(|error| panic!("{error}:\n{screen}"));
    }
}

#[test]
fn top_follows_the_traffic_the_terminals_size_and_a_restart() {
    require_root!();
    let mut pair = tunnel();
    let (_idle, busy) = (pair.open_flow(), pair.open_flow());
    let source = busy.client.local_addr().unwrap().to_string();
    let terminal = Terminal::running(&command(&pair.near, "top --interval 0.2"));
    terminal.await_screen(|screen| {
        busy.exchange(MIB);
        let busiest = screen.lines().skip_while(|line| !line.contains("TARGET")).nth(1);
        busiest.is_some_and(|line| line.contains(&source) && line.contains("Mbit/s"))
            && screen.contains("REPAIR")
    });

    output_of(terminal.tmux("resize-window -x 1 -y 1"));
    output_of(terminal.tmux("resize-window -x 50 -y 10"));
    terminal.await_screen(|screen| screen.contains("LIMIT") && !screen.contains("RTT"));

    pair.near.process.kill().unwrap();
    terminal.await_screen(|screen| screen.contains("stale: cannot reach"));
    pair.near.restart().unwrap();
    terminal.await_screen(|screen| screen.contains("flows 0") && !screen.contains("stale"));
    output_of(terminal.tmux("send-keys q"));
    terminal.await_screen(|screen| screen.contains("exit 0") && !screen.contains("LIMIT"));
}
