//! The process-wide logger: silent until `TAPS_LOG`, a level, a file or a callback turns it on.

use std::fs::File;
use std::io::Write;
use std::sync::{Arc, Once, PoisonError, RwLock};

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::{sys, text};

pub type Hook = Arc<dyn Fn(Level, &str) + Send + Sync>;

#[derive(Clone)]
pub enum Sink {
    Stderr,
    File(Arc<File>),
    Hook(Hook),
}

struct Settings {
    /// `None` until someone chooses; a sink of the application's then implies `Info`.
    filter: Option<env_logger::Logger>,
    sink: Sink,
}

struct Logger(RwLock<Settings>);

static LOGGER: Logger = Logger(RwLock::new(Settings { filter: None, sink: Sink::Stderr }));

pub fn init() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        // Another logger can only exist in this crate's own tests.
        let _ = log::set_logger(&LOGGER);
        if let Some(spec) = sys::environment("TAPS_LOG") {
            // As the header's constant is spelt. The filter would take it for a module's name.
            let spec = if spec.eq_ignore_ascii_case("warning") { "warn".into() } else { spec };
            change(|s| s.filter = Some(env_logger::Builder::new().parse_filters(&spec).build()));
        }
    });
}

pub fn set_level(level: LevelFilter) {
    init();
    change(|s| s.filter = Some(env_logger::Builder::new().filter_level(level).build()));
}

pub fn set_sink(sink: Sink) {
    init();
    change(|settings| settings.sink = sink);
}

fn change(edit: impl FnOnce(&mut Settings)) {
    let mut settings = LOGGER.0.write().unwrap_or_else(PoisonError::into_inner);
    edit(&mut settings);
    log::set_max_level(match (&settings.filter, &settings.sink) {
        (Some(filter), _) => filter.filter(),
        (None, Sink::Stderr) => LevelFilter::Off,
        (None, _) => LevelFilter::Info,
    });
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record<'_>) {
        // It logs every packet, with the application's data.
        if record.target().starts_with("dcsctp") {
            return;
        }
        let sink = {
            let settings = self.0.read().unwrap_or_else(PoisonError::into_inner);
            if settings.filter.as_ref().is_some_and(|filter| !filter.matches(record)) {
                return;
            }
            settings.sink.clone()
        };
        let mut message = String::new();
        text::printable(&record.args().to_string(), &mut message);
        let line = || {
            let time = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
            format!("{time:.3} taps {:<5} {message}\n", record.level())
        };
        // A log that cannot be written has nowhere to say so.
        let _ = match sink {
            Sink::Stderr => std::io::stderr().write_all(line().as_bytes()),
            Sink::File(file) => (&*file).write_all(line().as_bytes()),
            Sink::Hook(hook) => return hook(record.level(), &message),
        };
    }

    fn flush(&self) {}
}
