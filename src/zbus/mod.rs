//! What zbus asks of a runtime. Needs the feature `zbus`.
