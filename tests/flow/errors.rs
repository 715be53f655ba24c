use super::*;
use crate::support::json_lines;

const FAILS: &str = "stages = [{ name = 's', wasm = 'probe.wasm', config.process = [['if-payload', 'bad', [['fail', 'no good']]]] }]";

#[test]
fn failures_of_stages_and_destinations_reach_another_pipeline_as_reports() {
    for retry in ["", "retry = { attempts = 2, backoff = '1ms' }"] {
        let project = node(&format!(
            "[pipelines.p]\nfrom = 'stdin'\nto.file = 'to/{{/file}}'\nerrors-to = 'errors'\n{retry}\n{FAILS}\n\
             [pipelines.errors]\nto = 'stdout'"
        ));
        let ended = project.run("bad\n{\"file\":\"out\"}\n{}\n").expect(0);
        assert!(!ended.log.contains("dead letter"), "{}", ended.log);
        let reports = json_lines(&ended.stdout());
        let told = |report: &serde_json::Value| {
            assert_eq!(
                (&report["pipeline"], &report["id"]),
                (&"p".into(), &report["message"]["id"])
            );
            [
                &report["stage"],
                &report["destination"],
                &report["reason"],
                &report["message"]["payload"],
            ]
            .map(|it| it.to_string())
            .join(" ")
        };
        let expected = [
            r#""s" null "stage_error" "bad""#,
            r#""notify" "file:to/{/file}" "bad_template" "{}""#,
        ];
        assert_eq!(reports.iter().map(told).collect::<Vec<_>>(), expected);
        assert_eq!(project.read("to/out"), "{\"file\":\"out\"}\n");
    }
}

#[test]
fn the_message_itself_can_be_passed_on_with_the_failure_as_metadata() {
    let project = node(&format!(
        "[pipelines.p]\nfrom = 'stdin'\nerrors-to = {{ pipeline = 'errors', as = 'message' }}\n{FAILS}\n\
         [pipelines.errors]\nto.file = '{{meta.host.error.stage}}-{{meta.host.error.reason}}'"
    ));
    project.run("bad\n").expect(0);
    assert_eq!(project.read("s-stage_error"), "bad\n");
}

#[test]
fn an_error_pipeline_that_cannot_work_is_refused() {
    let check = |rest| {
        node(&format!("pipelines.errors.to = 'stdout'\n[pipelines.p]\nfrom = 'stdin'\n{rest}"))
            .call(&["check"])
            .expect(2)
    };
    check("errors-to = 'erors'").logged("did you mean `errors`?");
    check("errors-to = 'p'").logged("p -> p");
    check("errors-to = 'errors'\non-error = 'drop'").logged("there are none");
}
