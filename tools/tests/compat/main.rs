//! Holds today's command to what each release did and wrote. `docs/compatibility.md` has the rules.
//!
//! `record/record.py` took steps with the release and noted their outcomes, a file for each topic.
//! Each test here takes one topic's steps again.

mod compare;
mod formats;
mod help;
mod releases;
mod replay;
mod step;
mod stored_tasks;

/// A test for each topic, and the list of them all.
macro_rules! topics {
    ($($topic:ident: $test:ident,)*) => {
        const TOPICS: &[&str] = &[$(stringify!($topic)),*];
        $(#[test]
        fn $test() {
            replay::topic(stringify!($topic), &[]);
        })*
    };
}

topics! {
    flags: every_command_keeps_its_flags_with_their_values_and_defaults,
    exit_codes: every_outcome_keeps_its_exit_code,
    task_sets: task_set_files_keep_their_verdicts,
    results: results_keep_their_keys_columns_and_figures,
    realtime: results_of_real_time_mode_keep_their_keys,
    recordings: recordings_open_with_the_same_figures,
    plugin: a_plugin_built_with_a_released_header_sees_the_same_fields,
    protocol: recorded_requests_get_the_same_answers,
    protocol_queue: a_full_queue_and_a_shutdown_keep_their_error_kinds,
    protocol_other_user: another_user_gets_the_same_error_kind,
    client: the_client_and_the_log_keep_their_keys_and_exit_codes,
    metrics: metrics_keep_their_names_types_and_labels,
    state: a_state_folder_is_restored_whole,
}

#[test]
fn a_plugins_source_builds_and_runs_with_todays_header_too() {
    replay::topic("plugin", &[dagrt_testkit::workspace().join("tools/include")]);
}

#[test]
fn every_recorded_topic_has_a_test() {
    for release in releases::all() {
        for file in releases::entries(&release) {
            if file.extension().is_some_and(|extension| extension == "jsonl") {
                assert!(TOPICS.iter().any(|topic| file.file_stem().unwrap() == *topic), "{file:?}");
            }
        }
    }
}
