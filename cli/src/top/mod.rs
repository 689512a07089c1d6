//! `longhaul top`

mod activity;
mod screen;

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use anyhow::ensure;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use self::activity::{Activity, Sample};
use crate::client::Client;

/// How soon a new sample is noticed while no key is pressed.
const KEY_POLL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    client: Client,
    /// Seconds between updates
    #[arg(long, short, value_name = "SECONDS", default_value = "1", value_parser = parse_interval)]
    interval: Duration,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.1 to 3600")
}

pub(crate) fn execute(Arguments { client, interval }: &Arguments) -> anyhow::Result<()> {
    ensure!(io::stdout().is_terminal(), "`top` needs a terminal; scripts can use `longhaul status --json`");
    let activity = Activity::new(Sample::take(client)?);
    let samples = keep_sampling(client.clone(), *interval);
    let outcome = ratatui::try_init().and_then(|mut terminal| show(&mut terminal, activity, &samples));
    _ = ratatui::try_restore();
    Ok(outcome?)
}

/// On a thread of its own, so that keys work while the gateway is slow to answer.
fn keep_sampling(client: Client, interval: Duration) -> Receiver<anyhow::Result<Sample>> {
    let (sender, samples) = mpsc::sync_channel(0);
    thread::spawn(move || {
        loop {
            thread::sleep(interval);
            if sender.send(Sample::take(&client)).is_err() {
                break;
            }
        }
    });
    samples
}

fn show(
    terminal: &mut DefaultTerminal,
    mut activity: Activity,
    samples: &Receiver<anyhow::Result<Sample>>,
) -> io::Result<()> {
    loop {
        terminal.draw(|frame| screen::draw(frame, &activity))?;
        loop {
            if event::poll(KEY_POLL)? {
                if is_quit(&event::read()?) {
                    return Ok(());
                }
                break;
            }
            if let Ok(sample) = samples.try_recv() {
                activity.update(sample);
                break;
            }
        }
    }
}

fn is_quit(event: &Event) -> bool {
    event.as_key_press_event().is_some_and(|key| match key.code {
        KeyCode::Char('c') => key.modifiers.contains(KeyModifiers::CONTROL),
        code => matches!(code, KeyCode::Char('q') | KeyCode::Esc),
    })
}
