//! Moving a running service to another configuration, or to a new image after damage.

use rtud_image::service::Successor;
use sd_notify::NotifyState;

use super::leds::Leds;
use super::remotes::Remotes;
use super::state::StateFile;
use super::{Error, Service, group_id, lines, listeners, remotes};
use crate::config::{Config, Flags, NO_LINE};

impl Service {
    /// Replaces an image that was damaged or removed.
    pub(super) fn check_image(&mut self) {
        let (why, carry) = match self.owner.damage() {
            Some(why) => (why, false),
            None if !self.owner.is_named() => ("it was removed", true),
            None => {
                self.image_trouble = None;
                return;
            }
        };
        let path = self.owner.path().display().to_string();
        let state_file = self.state.file();
        let outcome = match self.owner.prepare(self.config.layout.clone(), self.owner.group()) {
            Ok(successor) => self.switch(successor, state_file.as_deref(), carry),
            Err(error) => Err(error),
        };
        let trouble = outcome.err().map(|cause| format!("{path} is unusable ({why}), and stays so: {cause}"));
        match &trouble {
            None if carry => self.log.warn(format_args!("{path}: {why}; it was made anew with its values")),
            None => {
                self.log.error(format_args!("{path} is damaged: {why}; it was rebuilt from initial and saved values"))
            }
            Some(trouble) if self.image_trouble.is_none() => self.log.error(trouble),
            Some(_) => {}
        }
        self.image_trouble = trouble;
        self.resume();
        self.start_saving(state_file);
    }

    fn resume(&mut self) {
        let hooks = self.hooks();
        self.lines.resume(&self.config, &self.owner, &hooks);
        self.listeners.resume(&self.config, &self.owner, &hooks);
        self.remotes.resume(&self.owner);
        self.watchdogs.resume(&self.config, &self.owner);
    }

    /// Moves the lines, listeners and remotes to the configuration, and serves them.
    pub(super) fn adopt(&mut self, lines: lines::Plan, listeners: listeners::ListenerPlan, remotes: remotes::Plan) {
        let hooks = self.hooks();
        // They go first, so that no line waits for them.
        self.remotes.pause();
        self.applications.resume(&self.config);
        self.lines.adopt(lines, &self.config, &self.owner, &hooks);
        self.remotes.adopt(remotes, &self.config, &mut self.lines);
        self.lines.resume(&self.config, &self.owner, &hooks);
        self.listeners.adopt(listeners, &self.config, &self.owner, &hooks);
        self.remotes.resume(&self.owner);
        self.watchdogs.resume(&self.config, &self.owner);
    }

    /// Pauses the lines, listeners and remotes, and replaces the image. The caller resumes them.
    fn switch(&mut self, successor: Successor, state_file: Option<&StateFile>, carry: bool) -> rtud_image::Result<()> {
        let stored = state_file.map(StateFile::contents).unwrap_or_default();
        let old_image = self.owner.view();
        // The lines go last, so that none waits for the others.
        self.remotes.pause();
        self.watchdogs.pause();
        self.listeners.thread.pause();
        self.lines.pause();
        for note in self.owner.switch(successor, &stored, carry)? {
            self.log.warn(note);
        }
        self.applications.follow(&self.owner);
        // A point that leaves the map keeps its last value in the state file.
        if carry
            && let Some(running) = self.state.file()
            && let Some(last_values) = old_image.last_persistent()
        {
            running.remember(last_values);
        }
        Ok(())
    }

    pub(super) fn reload(&mut self, flags: &Flags) {
        let now = NotifyState::monotonic_usec_now().ok();
        self.notify(&[NotifyState::Reloading].into_iter().chain(now).collect::<Vec<_>>());
        let outcome = self.try_reload(flags);
        self.refused_reload = outcome.err().map(|why| format!("not reloaded; the running configuration stays: {why}"));
        match &self.refused_reload {
            Some(why) => self.log.error(why),
            None => self.log.info("reloaded"),
        }
        self.notify(&[NotifyState::Ready, NotifyState::Status(self.refused_reload.as_deref().unwrap_or_default())]);
    }

    /// Does every step that can fail while the running configuration can still be kept.
    fn try_reload(&mut self, flags: &Flags) -> Result<(), Error> {
        let config = Config::load(flags)?;
        if config.serves_nothing() {
            return Err(Error::Wrong(NO_LINE.into()));
        } else if config.image != self.config.image {
            return Err(Error::Wrong("a running service cannot change its `image`; restart it".into()));
        }
        let group = group_id(&config)?;
        let state_file = StateFile::for_config(&config, &self.state.files(), &self.log)?;
        let successor = match self.owner.holds(&config.layout, group) {
            true => None,
            false => Some(self.owner.prepare(config.layout.clone(), group)?),
        };
        let sockets = self.listeners.plan(&config)?;
        let bells = Remotes::plan(&config)?;
        let plan = self.lines.plan(&config)?;
        if let Some(successor) = successor
            && let Err(error) = self.switch(successor, state_file.as_deref(), true)
        {
            drop(plan);
            self.resume();
            return Err(error.into());
        }

        // Nothing below can refuse the reload.
        let before = std::mem::replace(&mut self.config, config);
        self.log.send_to(&self.config.log);
        self.control.share_with(group, &self.log);
        if before.leds != self.config.leds {
            self.leds.stop();
            self.leds = Leds::start(&self.config.leds, &self.activity, &self.log);
        }
        self.adopt(plan, sockets, bells);
        self.start_saving(state_file);
        self.warn();
        if let Err(why) = self.lines.lock_memory() {
            self.log.error(why);
        }
        Ok(())
    }
}
