use crate::support::{Process, Project};

#[test]
fn a_missing_tool_gives_the_command_that_installs_it() {
    for (language, command) in [
        ("rust", "sh.rustup.rs"),
        ("python", "pip install componentize-py"),
        ("javascript", "npm install"),
        ("typescript", "npm install"),
        ("go", "install it with: "),
        ("c", "pip install ziglang"),
    ] {
        let project = Project::empty();
        project.call(&["new", "s", "--lang", language]).expect(0);
        let mut build = project.command(&["build", "s"]);
        build.env("PATH", project.path("nowhere")).env_remove("WASI_SDK_PATH");
        Process::spawn(build).finish().expect(1).logged(command);
    }
}

#[test]
fn a_wrong_folder_or_language_is_named_and_nothing_is_overwritten() {
    let project = Project::empty();
    project.call(&["build", "s"]).expect(2).logged("there is no folder s");
    project.write("s/cases.toml", "mine");
    project.call(&["build", "s"]).expect(2).logged("none of Cargo.toml");
    project.call(&["new", "s", "--lang", "rsut"]).expect(2).logged("rust");
    project.call(&["new", "s", "--lang", "rust"]).expect(2).logged("already exists");
    assert_eq!(
        (project.read("s/cases.toml"), project.path("s/Cargo.toml").exists()),
        ("mine".into(), false)
    );
}
