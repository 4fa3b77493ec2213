//! Lets a signal end an interpreted program with timers as it would end a trace, with `#final` and exposed state.

use std::time::Duration;
use std::{io, thread};

use aeonix_runtime::ShutdownDeadline;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

const GRACE: Duration = Duration::from_secs(1);

/// A later signal kills. One that comes within the grace may be an echo: `timeout` sends two.
pub fn end_trace_on_signal(shutdown_deadline: ShutdownDeadline) -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let watch = move || {
        signals.forever().next();
        shutdown_deadline.limit(GRACE);
        thread::sleep(GRACE);
        signals.pending().for_each(drop);
        signals.forever().try_for_each(emulate_default_handler)
    };
    thread::Builder::new().name("signals".into()).spawn(watch).map(drop)
}
