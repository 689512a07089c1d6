//! A session with a peer that has the key, and seals anything.

#![cfg_attr(fuzzing, no_main)]

mod gateway;
mod rogue;

use gateway::Gateway;
use longhaul_fuzz::Script;
use longhaul_fuzz::host;
use longhaul_fuzz::peer::{self, Control, Hello, Key, Session, TransportParameters};
use longhaul_proto::Ecn;
use rogue::Rogue;

/// Key agreement is slow, and a few sessions show all that many would.
const MAX_SESSIONS: u32 = 3;

longhaul_fuzz::target!(run);

fn run(input: &[u8]) {
    let mut script = Script::new(input);
    // One of these has a lower public key than the gateway's, and one a higher.
    let key = script.pick(&[[2; 32], [3; 32]]);
    let mut gateway = Gateway::new(&key, &mut script);
    let parameters = parameters(1, &mut script);
    let session = if gateway.dials() {
        answer(&mut gateway, &key, parameters)
    } else {
        dial(&mut gateway, &key, parameters)
    };
    let Some(mut rogue) = session.map(Rogue::new) else { return };
    gateway.handle(&rogue.session.control(Control::Ping, &[0; 8]), Ecn::NotEct);

    let mut sessions = 1;
    script.play(|script| {
        match script.below(16) {
            0..8 => {
                let datagram = rogue.packet(gateway.now, script);
                gateway.handle(&datagram, script.pick(&[Ecn::Ect0, Ecn::NotEct, Ecn::Ce, Ecn::Ect1]));
            }
            8 | 9 => gateway.wait(script),
            10..15 => gateway.use_stream(script),
            _ if script.rarely() && sessions < MAX_SESSIONS => {
                sessions += 1;
                let session = dial(&mut gateway, &key, self::parameters(sessions, script));
                if let Some(session) = session {
                    rogue = Rogue::new(session);
                }
            }
            _ if script.rarely() => gateway.path = host::path(script.flip(), script.pick(&[1, 2, 3])),
            _ => gateway.administer(script),
        }
        // A host handles packets in batches.
        if !script.rarely() {
            gateway.transmit().iter().for_each(|datagram| rogue.receive(datagram));
        }
    });
}

fn parameters(socket_id: u32, script: &mut Script<'_>) -> TransportParameters {
    let plain = TransportParameters::new(socket_id);
    let mut words = if script.flip() { plain.extensible() } else { plain }.words();
    for _ in 0..script.below(4) {
        let at = script.below(words.len());
        words[at] = script.word(words[at]);
    }
    TransportParameters::from_words(words)
}

fn dial(gateway: &mut Gateway, key: &Key, parameters: TransportParameters) -> Option<Session> {
    gateway.handle(&peer::cookie_request(parameters.socket_id, 0), Ecn::NotEct);
    let cookie = gateway.transmit().iter().find_map(|reply| peer::cookie_in(reply))?;
    let mut hello = Hello::new(key, &gateway.public_key(), cookie, 0, parameters);
    gateway.handle(&hello.datagram, Ecn::NotEct);
    gateway.transmit().iter().find_map(|reply| hello.finish(reply))
}

fn answer(gateway: &mut Gateway, key: &Key, parameters: TransportParameters) -> Option<Session> {
    let reply = gateway.transmit().iter().find_map(|request| peer::cookie_reply(request, 1));
    gateway.handle(&reply.expect("the gateway dials at once"), Ecn::NotEct);
    let (welcome, session) =
        gateway.transmit().iter().find_map(|hello| peer::welcome(key, hello, parameters))?;
    gateway.handle(&welcome, Ecn::NotEct);
    Some(session)
}
