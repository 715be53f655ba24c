//! A Markdown file, read for its blocks, links and headings.

use std::fs;
use std::path::Path;

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

use super::Faults;
use crate::support::repo;

const MARKS: [&str; 7] = ["file=", "from=", "stage", "action", "varies", "parse-only", "unchecked"];

#[derive(Default)]
pub struct Page {
    /// From the repository's root.
    pub path: String,
    pub text: String,
    pub blocks: Vec<Block>,
    pub links: Vec<Placed>,
    /// The code within prose.
    pub spans: Vec<Placed>,
    pub headings: Vec<String>,
}

pub struct Placed {
    /// The file and the line.
    pub place: String,
    pub text: String,
}

/// A block of code, or a comment that has `test` or `until` as its language.
pub struct Block {
    pub place: String,
    pub language: String,
    marks: Vec<String>,
    pub text: String,
}

impl Page {
    /// The README and the pages in `docs/`.
    pub fn manual() -> Vec<Self> {
        let mut pages = Self::all();
        pages.retain(|page| page.path == "README.md" || page.path.starts_with("docs/"));
        pages
    }

    pub fn all() -> Vec<Self> {
        let (mut pages, mut folders) = (Vec::new(), vec![repo("")]);
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
                let name = entry.file_name().to_string_lossy().into_owned();
                if name.starts_with('.') || ["target", "node_modules"].contains(&name.as_str()) {
                    continue;
                }
                if entry.file_type().unwrap().is_dir() {
                    folders.push(entry.path());
                } else if name.ends_with(".md") {
                    let path = entry.path();
                    pages.push(Self::read(path.strip_prefix(repo("")).unwrap()));
                }
            }
        }
        pages.sort_by(|a, b| a.path.cmp(&b.path));
        pages
    }

    pub fn read(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref().to_str().unwrap();
        Self::parse(path, &fs::read_to_string(repo(path)).unwrap())
    }

    pub fn parse(path: &str, text: &str) -> Self {
        let mut page = Self { path: path.into(), text: text.into(), ..Self::default() };
        // The text since the latest heading or block began.
        let mut inside = String::new();
        for (event, span) in Parser::new_ext(text, Options::ENABLE_TABLES).into_offset_iter() {
            let place = || format!("{path}:{}", text[..span.start].matches('\n').count() + 1);
            match event {
                Event::Start(Tag::Heading { .. }) => inside.clear(),
                Event::End(TagEnd::Heading(_)) => page.headings.push(inside.clone()),
                Event::Start(Tag::CodeBlock(kind)) => {
                    inside.clear();
                    page.blocks.push(match kind {
                        CodeBlockKind::Fenced(info) => Block::new(place(), &info, ""),
                        CodeBlockKind::Indented => Block::new(place(), "", ""),
                    });
                }
                Event::End(TagEnd::CodeBlock) => {
                    page.blocks.last_mut().unwrap().text = inside.clone();
                }
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(Placed { place: place(), text: dest_url.to_string() });
                }
                Event::Text(text) => inside += &text,
                Event::Code(text) => {
                    inside += &text;
                    page.spans.push(Placed { place: place(), text: text.to_string() });
                }
                Event::Html(html) => {
                    let comment = html.trim().strip_prefix("<!-- ");
                    let comment = comment.and_then(|it| it.strip_suffix(" -->")?.split_once(": "));
                    page.blocks.extend(comment.map(|(word, text)| Block::new(place(), word, text)));
                }
                _ => {}
            }
        }
        page
    }

    pub fn blocks_in(&self, language: &str) -> impl Iterator<Item = &Block> {
        self.blocks.iter().filter(move |it| it.language == language && !it.has("unchecked"))
    }

    /// Finds the blocks that no other check would look at, and checks those that need no program.
    pub fn check_blocks(&self) -> Faults {
        let fault = |block: &Block| block.check().err().map(|why| block.fault(why));
        self.blocks.iter().filter_map(fault).collect()
    }
}

impl Block {
    fn new(place: String, info: &str, text: &str) -> Self {
        let mut words = info.split_whitespace().map(String::from);
        let language = words.next().unwrap_or_default();
        Self { place, language, marks: words.collect(), text: text.into() }
    }

    pub fn has(&self, mark: &str) -> bool {
        self.marks.iter().any(|it| it == mark)
    }

    /// What follows a mark such as `file=`.
    pub fn value(&self, mark: &str) -> Option<&str> {
        self.marks.iter().find_map(|it| it.strip_prefix(mark))
    }

    pub fn is_run(&self) -> bool {
        ["sh", "console", "test", "until"].contains(&self.language.as_str())
            && !self.has("parse-only")
    }

    pub fn fault(&self, why: impl std::fmt::Display) -> String {
        format!("{}: {why}", self.place)
    }

    fn check(&self) -> Result<(), String> {
        let is_known =
            |mark: &&String| MARKS.contains(&mark.split_inclusive('=').next().unwrap_or_default());
        if let Some(mark) = self.marks.iter().find(|mark| !is_known(mark)) {
            return Err(format!("unknown mark `{mark}`"));
        }
        if let Some(file) = self.value("from=") {
            let source = fs::read_to_string(repo(file)).map_err(|why| format!("{file}: {why}"))?;
            return source.contains(&self.text).then_some(()).ok_or(format!("{file} differs"));
        }
        match self.language.as_str() {
            "toml" | "sh" | "console" | "rust" | "text" | "test" | "until" => Ok(()),
            _ if self.has("unchecked") || self.value("file=").is_some() => Ok(()),
            "json" => serde_json::Deserializer::from_str(&self.text.replace("{…}", "{}"))
                .into_iter::<serde_json::Value>()
                .try_for_each(|value| value.map(drop).map_err(|why| why.to_string())),
            other => Err(format!("no test covers a block in `{other}`; see tests/docs/README.md")),
        }
    }
}
