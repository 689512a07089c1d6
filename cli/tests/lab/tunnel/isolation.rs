//! Downloads whose readers have paused hold up no other flow, on their own peer or on another.

use std::io::{self, ErrorKind, Read, Write};
use std::thread;
use std::time::Duration;

use longhaul_bench::load::MIB;
use longhaul_bench::{Config, Datapath, Family, Route, TunnelPlan};

use crate::support::{Flow, bare_lab, binary, on_both_datapaths, tunnel_plan};

const DOWNLOADS: usize = 8;
const READ_BEFORE_PAUSE: u64 = 17 * MIB;

/// Has the target send until it is held back, while the client reads the beginning. Returns the bytes left unread.
fn pause_download(flow: &Flow) -> u64 {
    thread::scope(|scope| {
        let reader =
            scope.spawn(|| io::copy(&mut (&flow.client).take(READ_BEFORE_PAUSE), &mut io::sink()).unwrap());
        flow.server.set_write_timeout(Some(Duration::from_millis(100))).unwrap();
        let mut written = 0;
        loop {
            match (&flow.server).write(&[7; 1 << 16]) {
                Ok(count) => written += count as u64,
                Err(error) if error.kind() != ErrorKind::WouldBlock => panic!("{error}"),
                Err(_) if reader.is_finished() => return written - reader.join().unwrap(),
                Err(_) => {}
            }
        }
    })
}

on_both_datapaths!(paused_downloads_from_two_peers_freeze_neither_tunnel);
fn paused_downloads_from_two_peers_freeze_neither_tunnel(datapath: Datapath) {
    let lab = bare_lab();
    let routes = [0, 1].map(|shift| Route::to(&lab.b, Family::V4).shifted(shift));
    let small = Config::new(datapath).gateway(r#"memory = "64MiB""#);
    let mut first =
        TunnelPlan::new(binary(), &routes[0], (&lab.a, small), (&lab.b, Config::new(datapath))).unwrap();
    // Only one gateway on an interface can have XDP.
    let mut second = tunnel_plan(&lab, &routes[1], Datapath::Udp).far;
    second.peer_key = first.near.key.public.clone();
    let (key, address, Route { entrance, target, .. }) = (&second.key.public, second.listen, &routes[1]);
    first.near.forward_lines.push(format!(
        "[[peer]]\nname = 'second'\npublic_key = '{key}'\naddress = '{address}'\n\
         [[forward]]\nlisten = '{entrance}'\npeer = 'second'\nto = '{target}'"
    ));
    let _far = [second.start().unwrap(), first.far.start().unwrap()];
    let near = first.near.start().unwrap();

    let mut paused = Vec::new();
    for route in &routes {
        for _ in 0..DOWNLOADS {
            let flow = Flow::open(&lab, route);
            paused.push((pause_download(&flow), flow));
        }
    }
    for route in &routes {
        Flow::open(&lab, route).exchange(2 * MIB);
    }
    for (unread, flow) in paused {
        assert_eq!(io::copy(&mut (&flow.client).take(unread), &mut io::sink()).unwrap(), unread);
    }
    let status = near.status().unwrap();
    // A ring overflows when its worker is late, whatever the budget.
    let refused = status.drops["no_room"] - status.counters["xdp_overflowed"];
    assert_eq!((refused, status.counters["flows_reset"]), (0, 0));
}
