//! The system's own users and groups. A gateway has them in its two files, so no name service is asked.

pub(crate) struct User {
    pub(crate) id: u32,
    /// Its primary group is first.
    pub(crate) groups: Vec<u32>,
}

fn records(path: &str) -> Vec<Vec<String>> {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    text.lines().map(|line| line.split(':').map(String::from).collect()).collect()
}

pub(crate) fn find_user(name: &str) -> Option<User> {
    let record = records("/etc/passwd").into_iter().find(|record| record[0] == name)?;
    let mut groups = vec![record.get(3)?.parse().ok()?];
    for group in records("/etc/group") {
        if let [_, _, id, members] = &group[..]
            && members.split(',').any(|member| member == name)
        {
            groups.extend(id.parse::<u32>());
        }
    }
    Some(User { id: record[2].parse().ok()?, groups })
}

fn name_with_id(path: &str, id: u32) -> Option<String> {
    let is_it = |record: &Vec<String>| record.get(2).is_some_and(|own| *own == id.to_string());
    records(path).into_iter().find(is_it)?.into_iter().next()
}

pub(crate) fn user_name(id: u32) -> Option<String> {
    name_with_id("/etc/passwd", id)
}

pub(crate) fn group_name(id: u32) -> Option<String> {
    name_with_id("/etc/group", id)
}

/// By its name or its number.
pub(crate) fn find_group(name: &str) -> Option<u32> {
    let by_name = records("/etc/group").into_iter().find(|record| record[0] == name);
    by_name.and_then(|record| record.get(2)?.parse().ok()).or(name.parse().ok())
}
