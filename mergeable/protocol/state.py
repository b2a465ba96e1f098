from mergeable.protocol.documents import restore as restore
from mergeable.protocol.parts import walk as walk
from mergeable.protocol.storing import MAX_BYTES as MAX_BYTES
from mergeable.protocol.storing import cell_template as cell_template
from mergeable.protocol.storing import deserialize as deserialize
