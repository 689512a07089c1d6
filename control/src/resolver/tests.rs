//! The resolver, with the test in the place of DNS.

use std::sync::{Mutex, RwLock};

use super::*;

/// Every host is 127.0.0.1, but one with `dead` in its name gets no answer while `silence` is locked.
#[derive(Default)]
struct Dns {
    asked: Mutex<Vec<String>>,
    silence: RwLock<()>,
}

fn resolver(dns: &Arc<Dns>) -> SystemResolver {
    let dns = dns.clone();
    SystemResolver::with_backend(Arc::new(move |host| {
        dns.asked.lock().unwrap().push(host.into());
        if host.contains("dead") {
            drop(dns.silence.read());
        }
        Ok(vec![([127, 0, 0, 1], 0).into()])
    }))
}

fn ask(resolver: &SystemResolver, peer: &str, name: &str) -> oneshot::Receiver<Outcome> {
    let (sender, answer) = oneshot::channel();
    resolver.resolve_for(peer, name.into(), Box::new(|outcome| _ = sender.send(outcome)));
    answer
}

#[tokio::test]
async fn equal_look_ups_are_merged_and_kept_for_a_moment() {
    let dns = Arc::default();
    let resolver = resolver(&dns);
    let answers = Vec::from_iter((1..=100).map(|port| ask(&resolver, "b", &format!("DB.test:{port}"))));
    for (port, answer) in (1..).zip(answers) {
        assert_eq!(answer.await.unwrap().unwrap(), [SocketAddr::from(([127, 0, 0, 1], port))]);
    }
    tokio::time::pause();
    ask(&resolver, "b", "db.test:1").await.unwrap().unwrap();
    assert_eq!(*dns.asked.lock().unwrap(), ["db.test"]);

    tokio::time::advance(CACHE_TIME).await;
    tokio::time::resume();
    ask(&resolver, "b", "db.test:1").await.unwrap().unwrap();
    assert_eq!(*dns.asked.lock().unwrap(), ["db.test"; 2]);
}

#[tokio::test]
async fn a_malformed_name_never_reaches_the_system() {
    let dns = Arc::default();
    let error = ask(&resolver(&dns), "b", "a b.test:1").await.unwrap().unwrap_err();
    assert_eq!((error.kind(), dns.asked.lock().unwrap().len()), (ErrorKind::InvalidInput, 0));
}

#[test]
fn a_dead_zone_delays_only_its_own_names_and_takes_few_threads() {
    for (dead, healthy) in [
        ("N.dead.corp.test:1", "db.corp.test:1"),
        ("www.N.dead.test:1", "www.alive.test:1"),
        ("a.b.N.dead:1", "db.test:1"),
        ("dead-N:1", "db.test:1"),
    ] {
        let dns = Arc::<Dns>::default();
        let _silence = dns.silence.write().unwrap();
        tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(async {
            let resolver = resolver(&dns);
            let mut first = ask(&resolver, "b", &dead.replace('N', "n"));
            for number in 0..300 {
                ask(&resolver, "b", &dead.replace('N', &format!("n{number}")));
            }
            ask(&resolver, "b", healthy).await.unwrap().unwrap();
            assert!(first.try_recv().is_err(), "{dead}");
            assert!(dns.asked.lock().unwrap().len() <= 64 + 1, "{dead}");
        });
    }
}
