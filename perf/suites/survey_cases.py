"""What the survey calls. survey_data.py makes the keys.

~key      a copy of the key, which serves half as many calls as a collection has elements
!key      a copy of the key for each call
out       a key that does not exist before the first call
{fresh}   a name that differs for each call, and is neither a key nor a member
{member}  an element, {at} its index and {id} its stream id; they differ between a copy's calls
{half}    half the number of elements, and {middle} the element there
{value}   a string of the size at hand
{db}      another database for each call
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    #: One call. Semicolons part commands.
    calls: str
    #: Not measured: `before` runs for each call, and `after` once.
    before: str = ""
    after: str = ""
    calls_max: int | None = None

    def names(self) -> set[str]:
        """What COMMAND LIST may call its last command."""
        words = self.calls.split(";")[-1].lower().split()
        return {words[0], "|".join(words[:2])}


#: Beside the HELP subcommands.
LEFT_OUT = {
    "flushall": "is FLUSHDB for every database, and would take the fixtures",
    "delifeq": "is not in Redis 8.2",
    "msetex": "is not in Redis 8.2",
    "restore-asking": "is RESTORE",
    "pfselftest": "runs a different test in each server",
}

KEYS = """
DEL !str, DEL !hash, DEL !list, DEL !zset, UNLINK !set, EXISTS str, TOUCH str, TYPE str
RENAME !str {fresh}, RENAME !hash {fresh}, RENAMENX !str {fresh}
COPY str {fresh}, COPY list {fresh}, COPY set {fresh}, COPY hash {fresh}, COPY zset {fresh}
COPY pending {fresh}, KEYS *, KEYS key:*7, SCAN 0, SCAN 0 MATCH key:* COUNT 1000
RANDOMKEY, DBSIZE, SWAPDB 1 2, OBJECT ENCODING hash, OBJECT REFCOUNT hash, OBJECT IDLETIME hash
EXPIRE !str 1000, EXPIRE ~volatile 1000, PEXPIRE !str 1000000, EXPIREAT !str {future}
PEXPIREAT !str {future}000, PERSIST !volatile
TTL volatile, PTTL volatile, EXPIRETIME volatile, PEXPIRETIME volatile
DUMP str, DUMP list, DUMP set, DUMP hash, DUMP zset, DUMP pending
RESTORE {fresh} 0 {str_dump}, RESTORE {fresh} 0 {hash_dump}, RESTORE {fresh} 0 {zset_dump}
MIGRATE 127.0.0.1 {port} str 0 5000 COPY REPLACE
SORT numbers, SORT numbers LIMIT 0 5, SORT numbers STORE out, SORT_RO set ALPHA
SORT list BY key:* GET key:*
"""

STRINGS = """
GET str, MGET str volatile, GETDEL !str, GETEX !str EX 1000, GETSET out {value}, STRLEN str
SET out {value}, SET {fresh} {value} EX 1000, SETNX {fresh} {value}, SETEX out 1000 {value}
PSETEX out 1000000 {value}, MSET out {value} {fresh} {value}, MSETNX {fresh} {value}
APPEND ~str tail, GETRANGE str 1 -2, SUBSTR str 1 8, SETRANGE ~str {at} patch
INCR ~number, DECR ~number, INCRBY ~number 7, DECRBY ~number 7, INCRBYFLOAT ~number 0.25
LCS text text2, LCS text text2 LEN, LCS text text2 IDX
SETBIT ~lastbit {at} 1, GETBIT bits {at}, BITCOUNT bits, BITCOUNT bits 9 -9 BIT, BITPOS lastbit 1
BITOP AND out bits bits2, BITOP XOR out bits bits2 lastbit, BITOP NOT out bits
BITOP DIFF out bits bits2, BITOP ONE out bits bits2 lastbit
BITFIELD ~bits INCRBY u16 {at} 1 GET i8 0, BITFIELD_RO bits GET u16 {at}
PFADD ~hll {fresh}, PFADD ~hll {member}, PFCOUNT hll, PFCOUNT hll hll2
PFADD ~hll2 {fresh}; PFCOUNT ~hll2, PFMERGE out hll hll2, PFDEBUG GETREG ~hll
"""

LISTS = """
LPUSH ~list {fresh}, RPUSH ~list {fresh}, LPUSHX ~list {fresh}, RPUSHX ~list {fresh}
LLEN list, LINDEX list {at}, LRANGE list 0 -1, LPOS list {member}, LSET ~list {at} {fresh}
LINSERT ~list BEFORE {member} {fresh}, LREM ~list 0 {member}, LTRIM !list {half} -1
LPOP ~list, RPOP ~list, LPOP !list {half}, LMPOP 1 ~list LEFT
BLPOP ~list 1, BRPOP ~list 1, BLMPOP 1 1 ~list LEFT
LMOVE ~list ~numbers LEFT RIGHT, RPOPLPUSH ~list ~numbers
BLMOVE ~list ~numbers LEFT RIGHT 1, BRPOPLPUSH ~list ~numbers 1
"""

SETS = """
SADD ~set {fresh}, SADD ~integers -1{at}, SREM ~set {member}, SMOVE ~set ~set2 {member}
SPOP ~set, SPOP !set {half}, SCARD set, SISMEMBER set {member}, SISMEMBER integers {at}
SMISMEMBER set {member} {fresh}, SMEMBERS set, SMEMBERS integers
SRANDMEMBER set, SRANDMEMBER set {half}, SRANDMEMBER set -{half}, SSCAN set 0 COUNT 100
SINTER set set2, SINTER integers integers2, SUNION set set2, SDIFF set set2, SINTERCARD 2 set set2
SINTERSTORE out set set2, SUNIONSTORE out set set2, SDIFFSTORE out set set2
"""

HASHES = """
HSET ~hash {fresh} 1, HMSET ~hash {member} x {fresh} y, HSETNX ~hash {fresh} 1, HDEL ~hash {member}
HINCRBY ~hash {member} 1, HINCRBYFLOAT ~hash {member} 0.25, HGET hash {member}
HMGET hash {member} {fresh}, HEXISTS hash {member}, HSTRLEN hash {member}, HLEN hash
HKEYS hash, HVALS hash, HGETALL hash, HGETALL ttls, HSCAN hash 0 COUNT 100
HRANDFIELD hash, HRANDFIELD hash {half} WITHVALUES
HEXPIRE ~hash 1000 FIELDS 1 {member}, HPEXPIRE ~ttls 1000000 FIELDS 1 {member}
HEXPIREAT ~hash {future} FIELDS 1 {member}, HPEXPIREAT ~ttls {future}000 FIELDS 1 {member}
HTTL ttls FIELDS 1 {member}, HPTTL ttls FIELDS 1 {member}, HPERSIST ~ttls FIELDS 1 {member}
HEXPIRETIME ttls FIELDS 1 {member}, HPEXPIRETIME ttls FIELDS 1 {member}
HGETEX ~ttls EX 1000 FIELDS 1 {member}, HSETEX ~ttls EX 1000 FIELDS 1 {fresh} 1
HGETDEL ~hash FIELDS 1 {member}
"""

SORTED_SETS = """
ZADD ~zset {at} {fresh}, ZINCRBY ~zset 2.5 {member}, ZREM ~zset {member}, ZCARD zset
ZSCORE zset {member}, ZMSCORE zset {member} {fresh}, ZRANK zset {member}, ZREVRANK zset {member}
ZRANDMEMBER zset, ZRANDMEMBER zset {half} WITHSCORES, ZSCAN zset 0 COUNT 100
ZCOUNT zset {at} +inf, ZLEXCOUNT lex [{member} +, ZRANGE zset 0 -1, ZRANGE zset2 0 -1 WITHSCORES
ZREVRANGE zset 0 -1, ZRANGEBYSCORE zset {at} +inf LIMIT 0 10, ZREVRANGEBYSCORE zset {half} 0
ZRANGEBYLEX lex [{member} + LIMIT 0 10, ZREVRANGEBYLEX lex [{middle} -, ZRANGESTORE out zset 0 -1
ZREMRANGEBYRANK !zset 0 {half}, ZREMRANGEBYSCORE !zset 0 {half}, ZREMRANGEBYLEX !lex - [{middle}
ZUNION 2 zset zset2, ZINTER 2 zset zset2, ZDIFF 2 zset zset2, ZINTERCARD 2 zset zset2
ZUNIONSTORE out 2 zset zset2, ZINTERSTORE out 2 zset set2, ZDIFFSTORE out 2 zset zset2
ZPOPMIN ~zset, ZPOPMAX ~zset, ZPOPMIN !zset {half}, ZMPOP 1 ~zset MIN
BZPOPMIN ~zset 1, BZPOPMAX ~zset 1, BZMPOP 1 1 ~zset MIN
GEOADD ~geo 13.{at} 52.{at} {fresh}, GEOPOS geo {member}, GEOHASH geo {member}
GEODIST geo {member} {middle}, GEORADIUS geo 13.5 52.5 40 km WITHDIST ASC
GEORADIUS_RO geo 13.5 52.5 40 km WITHCOORD, GEORADIUSBYMEMBER geo {middle} 40 km COUNT 5
GEORADIUSBYMEMBER_RO geo {member} 1 km, GEOSEARCH geo FROMLONLAT 13.5 52.5 BYBOX 60 60 km
GEOSEARCHSTORE out geo FROMLONLAT 13.5 52.5 BYRADIUS 40 km
"""

STREAMS = """
XADD ~stream * field {fresh}, XADD ~stream MAXLEN {half} * field {fresh}, XSETID ~stream 99999-0
XTRIM !stream MAXLEN {half}, XDEL ~stream {id}, XDELEX ~pending DELREF IDS 1 {id}
XACKDEL ~pending group IDS 1 {id}, XLEN stream, XRANGE stream - +, XRANGE stream {id} + COUNT 1
XREVRANGE stream + -, XREAD COUNT 10 STREAMS stream {id}
XREADGROUP GROUP group reader COUNT 1 STREAMS ~stream >
XREADGROUP GROUP group reader STREAMS !stream >, XREADGROUP GROUP group reader STREAMS ~pending 0
XACK ~pending group {id}, XPENDING pending group, XPENDING pending group - + {half}
XCLAIM ~pending group other 0 {id}, XAUTOCLAIM ~pending group other 0 {id} COUNT 10
XGROUP CREATE ~stream {fresh} 0, XGROUP SETID ~stream group {id}, XGROUP DESTROY !pending group
XGROUP CREATECONSUMER ~stream group {fresh}, XGROUP DELCONSUMER !pending group reader
XINFO STREAM pending, XINFO STREAM pending FULL, XINFO GROUPS pending, XINFO CONSUMERS pending group
"""

CASES = [
    *(
        Case(calls)
        for family in [KEYS, STRINGS, LISTS, SETS, HASHES, SORTED_SETS, STREAMS]
        for line in family.strip().splitlines()
        for calls in line.split(", ")
    ),
    Case("MOVE !str 1", after="SELECT 1; FLUSHDB; SELECT 0"),
    Case(
        "SELECT {db}; FLUSHDB",
        before="COPY hash hash DB {db}; COPY str str DB {db}",
        after="SELECT 0",
        calls_max=15,
    ),
    Case(
        "OBJECT FREQ hash",
        before="CONFIG SET maxmemory-policy allkeys-lfu",
        after="CONFIG SET maxmemory-policy noeviction",
    ),
]
