//! The registry and the ACLs, with the real command table.

use crate::config::Config;
use crate::engine::acl::{Rules, words_of};
use crate::engine::table::{Registry, Table, is_absent_command};

fn table() -> &'static Table {
    &crate::commands::all().table
}

#[test]
fn every_name_is_found_in_any_case_and_no_near_miss_is() {
    let registry = Registry::new(table(), &[]).unwrap();
    for command in table().iter().filter(|command| !command.is_subcommand()) {
        let finds = |name: &[u8]| registry.get(name).is_some_and(|found| found.id == command.id);
        let name = command.name.as_bytes();
        assert!(finds(name) && finds(&name.to_ascii_uppercase()), "{}", command.name);
        assert!(!finds(&[name, b"\0"].concat()) && !finds(&name.repeat(2)));
        for at in 0..name.len() {
            let mut changed = name.to_vec();
            changed[at].make_ascii_uppercase();
            assert!(finds(&changed));
            changed[at] = b'?';
            assert!(!finds(&changed));
        }
    }
}

#[test]
fn absent_commands_are_absent() {
    for command in table().iter() {
        let name = command.name;
        assert!(!is_absent_command(name.as_bytes()), "remove {name} from ABSENT_COMMANDS");
    }
}

#[test]
fn any_user_is_read_back_from_its_description() {
    let rules: Vec<_> = "on,off,nopass,>a,<a,reset,~a,%R~*,%W~*,%W~(,~),resetkeys,&a,&*,resetchannels,+@all,\
            -@all,+get,-get,+@read,-@string,+@admin,-cluster,+select|1,+select|a b,-select,+config,-config|set,\
            (+get ~a),(~a) +get),(),(&b\n-@all +@read -get),clearselectors"
            .split(',')
            .collect();
    let (config, mut random) = (Config::default(), fastrand::Rng::with_seed(1));
    let mut user = Rules::new(&config, table());
    for _ in 0..3000 {
        let mut changed = user.clone();
        if changed.apply(&[random.choice(&rules).unwrap()], &config).is_ok() {
            user = changed;
        }
        let line = user.words().join(&b' ');
        let mut reread = Rules::new(&config, table());
        assert!(reread.apply(&words_of(&line).collect::<Vec<_>>(), &config).is_ok());
        assert!(reread == user, "{}", line.escape_ascii());
    }
}
