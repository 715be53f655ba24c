use super::config;
use crate::commands::assert_errors;
use crate::support::Project;

#[test]
fn an_input_that_nobody_could_use_is_an_error() {
    assert_errors(&Project::new(
        "node.name = 'core'
        pipelines.a.from = 'http' #! add `[http]`
        pipelines.b.from = 'mesh' #! needs `base = \"receive\"`
        pipelines.c = { base = 'receive', from = 'mesh' } #! add `[http]`",
    ));
    assert_errors(&Project::new(
        "node.name = 'core'
        http.listen = ':8080' #! an IP address and a port
        pipelines.a.from = 'http' #! add `[clients.NAME]`
        pipelines.b.from.http.pubilc = true #! did you mean `public`?
        pipelines.c.from = [{ http.public = true }, 'http'] #! already has this input",
    ));
}

#[test]
fn a_bad_token_is_an_error_that_does_not_show_it() {
    let project = Project::new(
        "node.name = 'core'
        http.listen = 'localhost:0'
        http.tls = {}
        clients.a.token = 'hidden'
        [clients.b]
        token = 'hidden'
        [clients.c]
        token = ''
        [clients.d]
        token = \"hidden\\n\"",
    );
    let ended = project.call(&["check"]).expect(2).logged("client `a` has the same token");
    let ended = ended.logged("cannot be empty").logged("no space or line break");
    assert!(!ended.logged("a server needs `cert` and `key`").log.contains("hidden"));
}

#[test]
fn check_names_the_public_pipelines() {
    let project = Project::new(&config("[pipelines]\na.from.http.public = true\nb.from = 'http'"));
    project.call(&["check"]).expect(0).printed("pipeline `a` takes HTTP input without a token");
    project.call(&["check", "--json"]).expect(0).printed(r#""public":["a"]"#);
}
