//! The documented items of a header.

pub struct Item {
    pub comment: String,
    /// On one line.
    pub declaration: String,
}

pub enum Kind<'a> {
    Function(&'a str),
    Constant(&'a str),
    /// The items up to the next that is no member are its members.
    Struct(&'a str),
    Member,
    Type,
    Macro,
}

pub fn items(header: &str) -> Vec<Item> {
    let item = |part: &str| {
        let (comment, rest) = part.split_once("*/")?;
        let lines = comment.lines().map(|line| line.trim_start().trim_start_matches('*'));
        let lines: Vec<_> = lines.map(|line| line.strip_prefix(' ').unwrap_or(line)).collect();
        let is_member = rest.starts_with("\n    ");
        let declaration = rest.trim().split("\n\n").next()?.split(';').next()?;
        let words: Vec<_> = declaration.split_whitespace().collect();
        let indent = if is_member { " " } else { "" };
        Some(Item {
            comment: lines.join("\n").trim().into(),
            declaration: indent.to_owned() + &words.join(" "),
        })
    };
    header.split("/**").skip(1).filter_map(item).collect()
}

impl Item {
    pub fn kind(&self) -> Kind<'_> {
        match self.declaration.split(' ').collect::<Vec<_>>()[..] {
            ["", ..] => Kind::Member,
            ["#define", name, value] if value.parse::<i32>().is_ok() => Kind::Constant(name),
            ["#define", ..] => Kind::Macro,
            ["struct" | "union", name, "{"] => Kind::Struct(name),
            ["typedef", ..] | ["struct", _] => Kind::Type,
            _ => {
                let head = self.declaration.split('(').next().unwrap();
                Kind::Function(head.rsplit([' ', '*']).next().unwrap())
            }
        }
    }
}

/// Those that follow the struct at `place`.
pub fn members(items: &[Item], place: usize) -> impl Iterator<Item = &Item> {
    items[place + 1..].iter().take_while(|item| matches!(item.kind(), Kind::Member))
}
