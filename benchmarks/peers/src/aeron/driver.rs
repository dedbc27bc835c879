//! Aeron's driver, in this process or in another.

use std::ffi::{CString, OsStr};
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use rusteron_media_driver::{AeronCError, AeronDriver, AeronDriverContext};

/// A driver in this process. Its conductor runs in [`do_work`](Self::do_work), and in the threading
/// modes `SHARED` and `INVOKER` so do its sender and receiver.
pub struct Driver {
    driver: AeronDriver,
    dir: PathBuf,
}

impl Driver {
    /// Starts a driver in `dir`, which it empties now and removes when dropped. Its settings are
    /// this process's `AERON_*` variables, and then whatever `configure` does.
    ///
    /// # Errors
    /// When Aeron refuses the settings or cannot make its files.
    pub fn start(
        dir: &Path,
        configure: impl FnOnce(&AeronDriverContext) -> Result<()>,
    ) -> Result<Self> {
        let context = AeronDriverContext::new().map_err(AeronCError::capture_errmsg)?;
        context.set_dir(&CString::new(dir.as_os_str().as_bytes())?)?;
        context.set_dir_delete_on_start(true)?;
        context.set_dir_delete_on_shutdown(true)?;
        configure(&context)?;
        // Without these two, the settings for CPU affinity have no effect.
        context.apply_cgroup_cpuset_affinity()?;
        context.set_thread_affinity_on_start();
        let driver = AeronDriver::new(&context).map_err(AeronCError::capture_errmsg)?;
        driver.start(true).map_err(AeronCError::capture_errmsg)?;
        Ok(Self { driver, dir: dir.into() })
    }

    /// Takes one step without waiting, and returns how much it did.
    ///
    /// # Errors
    /// When Aeron reports a failure.
    #[inline]
    pub fn do_work(&self) -> Result<i32> {
        Ok(self.driver.main_do_work()?)
    }

    /// Idles as the settings say, after a step that did `work`.
    #[inline]
    pub fn idle(&self, work: i32) {
        self.driver.main_idle_strategy(work);
    }

    /// Where clients find it.
    pub fn dir(&self) -> &Path {
        &self.dir
    }
}

/// A driver in a child process. Dropping this kills it and leaves its directory; if this process
/// dies first, the driver ends by itself.
pub struct DriverProcess {
    child: Child,
}

impl DriverProcess {
    /// Starts `program`, this package's `aeron-driver`, in `dir`, and waits until it serves.
    /// `settings` are Aeron's environment variables, such as `("AERON_THREADING_MODE", "SHARED")`.
    ///
    /// # Errors
    /// When it cannot be started, or ends at once. It gives the cause on standard error.
    pub fn start(
        program: impl AsRef<OsStr>,
        dir: &Path,
        settings: &[(&str, &str)],
    ) -> Result<Self> {
        let mut command = Command::new(program);
        command.arg(dir).env_clear().envs(settings.iter().copied());
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut process = Self { child: child.context("cannot start Aeron's driver")? };
        let (stdout, mut line) = (process.child.stdout.as_mut().context("no pipe")?, String::new());
        BufReader::new(stdout).read_line(&mut line)?;
        ensure!(line == "ready\n", "Aeron's driver did not start");
        Ok(process)
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }
}

impl Drop for DriverProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
