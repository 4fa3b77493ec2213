//! A command that is started before its script is compiled, so that `cpid` can be a constant.

use std::ffi::OsString;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

use crate::error::{Doing, Result};

/// It is a shell that has stopped itself, and becomes the command when it goes on. Dropping it ends it.
pub struct Paused(Child);

impl Paused {
    pub fn start(words: &[OsString]) -> Result<Paused> {
        let shell = Command::new("/bin/sh")
            .args(["-c", r#"kill -STOP $$; exec "$@""#, super::NAME])
            .args(words)
            .spawn();
        let paused = Paused(shell.doing("start /bin/sh")?);
        waitpid(Some(Pid::from_child(&paused.0)), WaitOptions::UNTRACED).doing("wait for /bin/sh")?;
        Ok(paused)
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn resume(&self) -> Result {
        kill_process(Pid::from_child(&self.0), Signal::CONT).doing("start the command")
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        // A stopped process takes no signal to end until it goes on.
        [Signal::TERM, Signal::CONT]
            .into_iter()
            .for_each(|signal| _ = kill_process(Pid::from_child(&self.0), signal));
        aeonix_runtime::terminate(std::slice::from_mut(&mut self.0));
    }
}
