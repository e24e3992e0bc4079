# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_ringkeep_global_optspecs
    string join \n json version h/help
end

function __fish_ringkeep_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_ringkeep_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_ringkeep_using_subcommand
    set -l cmd (__fish_ringkeep_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c ringkeep -n "__fish_ringkeep_needs_command" -l json -d 'Print one JSON object instead of text'
complete -c ringkeep -n "__fish_ringkeep_needs_command" -l version -d 'Print version'
complete -c ringkeep -n "__fish_ringkeep_needs_command" -s h -l help -d 'Print help'
complete -c ringkeep -n "__fish_ringkeep_needs_command" -a "check-rdb" -d 'Check an RDB file and summarise its keys'
complete -c ringkeep -n "__fish_ringkeep_needs_command" -a "check-aof" -d 'Check an append-only log, and repair or shorten it'
complete -c ringkeep -n "__fish_ringkeep_needs_command" -a "restore" -d 'Write the data as it stood at a time, or before the last flush, to a new RDB'
complete -c ringkeep -n "__fish_ringkeep_needs_command" -a "salvage" -d 'Write all that can still be read of a damaged RDB or log to a new RDB'
complete -c ringkeep -n "__fish_ringkeep_needs_command" -a "backup" -d 'Copy a running server\'s data into a directory, verify the copy and thin out older ones'
complete -c ringkeep -n "__fish_ringkeep_needs_command" -a "convert" -d 'Copy an RDB into the form that another server loads, naming what that one cannot hold'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand check-rdb" -l top -d 'How many of the biggest keys to list' -r
complete -c ringkeep -n "__fish_ringkeep_using_subcommand check-rdb" -l json -d 'Print one JSON object instead of text'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand check-rdb" -s h -l help -d 'Print help'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand check-aof" -l truncate-to-timestamp -d 'Cut off what was written after this time (Unix seconds or RFC 3339), and keep it beside' -r
complete -c ringkeep -n "__fish_ringkeep_using_subcommand check-aof" -l keep-in -d 'Keep what is cut in this directory. Without it, a full volume falls back on TMPDIR or /var/tmp' -r -F
complete -c ringkeep -n "__fish_ringkeep_using_subcommand check-aof" -l fix -d 'Cut the log at its first fault, after asking. What is cut is kept beside it'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand check-aof" -l accept-edits -d 'Renew the checksums of files that were edited on purpose. The originals are kept'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand check-aof" -s y -l yes -d 'Do not ask before --fix cuts'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand check-aof" -l json -d 'Print one JSON object instead of text'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand check-aof" -s h -l help -d 'Print help'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand restore" -s o -l output -d 'The RDB to write. It must not exist' -r -F
complete -c ringkeep -n "__fish_ringkeep_using_subcommand restore" -l at -d 'The data as it stood at this time (Unix seconds or RFC 3339)' -r
complete -c ringkeep -n "__fish_ringkeep_using_subcommand restore" -l before-flush -d 'The data just before the last FLUSHALL or FLUSHDB'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand restore" -l json -d 'Print one JSON object instead of text'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand restore" -s h -l help -d 'Print help'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand salvage" -s o -l output -d 'The RDB to write. It must not exist' -r -F
complete -c ringkeep -n "__fish_ringkeep_using_subcommand salvage" -l json -d 'Print one JSON object instead of text'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand salvage" -s h -l help -d 'Print help'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand backup" -l host -d 'The server\'s address on this machine' -r
complete -c ringkeep -n "__fish_ringkeep_using_subcommand backup" -l port -d 'Its plain TCP port' -r
complete -c ringkeep -n "__fish_ringkeep_using_subcommand backup" -l socket -d 'Its Unix socket' -r -F
complete -c ringkeep -n "__fish_ringkeep_using_subcommand backup" -l user -d 'The ACL user. The password is read from REDISCLI_AUTH' -r
complete -c ringkeep -n "__fish_ringkeep_using_subcommand backup" -l snapshot -d 'Where the server\'s snapshot is seen from here, if not where CONFIG GET says' -r -F
complete -c ringkeep -n "__fish_ringkeep_using_subcommand backup" -l keep-hourly -d 'Keep the last backup of each of this many hours' -r
complete -c ringkeep -n "__fish_ringkeep_using_subcommand backup" -l keep-daily -d 'Keep the last backup of each of this many days (UTC)' -r
complete -c ringkeep -n "__fish_ringkeep_using_subcommand backup" -l timeout -d 'Give up if the server has not saved in this time' -r
complete -c ringkeep -n "__fish_ringkeep_using_subcommand backup" -l json -d 'Print one JSON object instead of text'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand backup" -s h -l help -d 'Print help'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand convert" -l for -d 'The server that is to load the result' -r -f -a "redis-7.0\t''
redis-8\t''
valkey-9\t''"
complete -c ringkeep -n "__fish_ringkeep_using_subcommand convert" -s o -l output -d 'The RDB to write. It must not exist' -r -F
complete -c ringkeep -n "__fish_ringkeep_using_subcommand convert" -l accept-losses -d 'Write the result even if it lacks what the server cannot hold'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand convert" -l json -d 'Print one JSON object instead of text'
complete -c ringkeep -n "__fish_ringkeep_using_subcommand convert" -s h -l help -d 'Print help'
