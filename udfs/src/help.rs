//! The help on each function and the function reference, both written from the declarations.

use crate::declare::{Class, Function, Opt, Param, Section};
use crate::functions::sections;
use crate::sql::FORMS;

/// The documentation of one function.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Help {
    pub name: &'static str,
    /// The title of the group of functions that it belongs to.
    pub section: &'static str,
    /// How it is called.
    pub usage: String,
    /// What it does, its options and its result, in Markdown.
    pub description: String,
    /// Statements that make the tables which `example` uses.
    pub setup: &'static str,
    pub example: &'static str,
}

impl Help {
    pub(crate) fn of_form(name: &'static str, usage: &str, about: &str, example: &'static str) -> Self {
        Self {
            name,
            section: "In FROM",
            usage: usage.to_owned(),
            description: about.to_owned(),
            setup: "",
            example,
        }
    }

    fn of_function(function: &Function, section: &Section) -> Self {
        let (class, over) = match function.class {
            Class::Aggregate => ("Aggregate", ""),
            Class::Scalar => ("Scalar function", ""),
            Class::Window if function.is_history => {
                ("Window function", " OVER (PARTITION BY ... ORDER BY time)")
            }
            Class::Window => ("Window function", " OVER (PARTITION BY ...)"),
        };
        let (returns, options) =
            (function.returns.describe(), option_list(&function.options, &function.per_row));
        Self {
            name: function.name,
            section: section.title,
            usage: function.usage() + over,
            description: format!("{}\n\n{class}; returns {returns}.\n\n{options}", function.about)
                .trim_end()
                .to_owned(),
            setup: section.setup,
            example: function.example,
        }
    }
}

pub(crate) fn option_list(options: &[Opt], per_row: &[Param]) -> String {
    let constant = |option: &Opt| {
        let default = match option.default_text() {
            Some(default) => format!("; default {default}"),
            None if option.is_required => "; required".to_owned(),
            None => String::new(),
        };
        format!("- `{}` ({}{default}): {}", option.name, option.wanted(), option.about)
    };
    let column = |param: &Param| format!("- `{}` (per row): {}", param.name, param.about);
    options.iter().map(constant).chain(per_row.iter().map(column)).collect::<Vec<_>>().join("\n")
}

/// The help on every function, section by section.
pub fn help() -> Vec<Help> {
    let functions = sections().iter().flat_map(|section| {
        section.functions.iter().map(move |function| Help::of_function(function, section))
    });
    FORMS.iter().map(|form| (form.help)()).chain(functions).collect()
}

/// The function reference, as one Markdown page.
pub fn reference() -> String {
    let mut page = "# Functions\n\n<!-- Written from the declarations in udfs/src/functions; see docs/architecture.md. -->\n\n\
                    [Writing queries](sql.md) explains models, features, options and bad data.\n\n"
        .to_owned();
    let all = help();
    let sections = || all.chunk_by(|a, b| a.section == b.section);
    for section in sections() {
        let links: Vec<String> = section.iter().map(|help| format!("[{0}](#{0})", help.name)).collect();
        page += &format!("- {}: {}\n", section[0].section, links.join(", "));
    }
    for section in sections() {
        page += &format!("\n## {}\n", section[0].section);
        if !section[0].setup.is_empty() {
            page += &format!("\nThe examples in this section use:\n\n```sql\n{}\n```\n", section[0].setup);
        }
        for Help { name, usage, description, example, .. } in section {
            page += &format!("\n### {name}\n\n`{usage}`\n\n{description}\n\n```sql\n{example}\n```\n");
        }
    }
    page
}
