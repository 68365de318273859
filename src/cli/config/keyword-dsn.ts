import { usageError } from '../exit.js'

const PAIR = /\s*([a-z_]+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'(?=\s|$)|((?!')(?:[^\s\\]|\\.)*))/gy

/** Keywords that `pg` understands in a URL's query. */
const PASSED_ON = [
  'user',
  'password',
  'options',
  'application_name',
  'fallback_application_name',
  'client_encoding',
  'sslmode',
  'sslcert',
  'sslkey',
  'sslrootcert',
  'sslnegotiation',
]
/** The router chooses among hosts, and times its connections, by itself. */
const IGNORED = /^(target_session_attrs|load_balance_hosts|connect_timeout|keepalives\w*|tcp_user_timeout)$/
const KEYWORDS = ['host', 'hostaddr', 'port', 'dbname', ...PASSED_ON]

export function isKeyword(word: string): boolean {
  return KEYWORDS.includes(word) || IGNORED.test(word)
}

/** libpq's `host=db1 port=5432` as URLs, one for each host. */
export function keywordsToUrls(text: string, source: string): string[] {
  const keywords = new Map<string, string>()
  let end = 0
  for (const [pair, key = '', quoted, bare = ''] of text.matchAll(PAIR)) {
    // The word is not named, as it may be the second half of a password.
    if (!isKeyword(key))
      throw usageError(
        `${source} has an unsupported keyword in place ${keywords.size + 1}. Use ${KEYWORDS.join(', ')}.`,
      )
    if (keywords.has(key)) throw usageError(`${source} gives "${key}" twice. Put each DSN on its own line.`)
    // libpq would take the next pair for the value, and a server's error would then show it.
    if (/=\s/.test(pair) && isKeyword(/^(\w+)=/.exec(bare)?.[1] ?? ''))
      throw usageError(`${source} has no value for "${key}". Write an empty one as ''.`)
    if (key !== 'password' && /[;,]\w+=/.test(bare) && key !== 'options')
      throw usageError(`${source} must have spaces between its keywords.`)
    if (key !== 'password' && pair.includes('://'))
      throw usageError(`${source} has a URL in place of a value for "${key}". A node cannot have that name.`)
    keywords.set(key, (quoted ?? bare).replace(/\\(.)/gs, '$1'))
    end += pair.length
  }
  if (!/^\s*$|^\s+#/.test(text.slice(end)))
    throw usageError(`${source} is not all keyword=value pairs. Put a value with spaces in 'single quotes'.`)
  if (keywords.has('host') && keywords.has('hostaddr'))
    throw usageError(`${source} gives both "host" and "hostaddr". Use one of the two.`)

  const query = PASSED_ON.flatMap((key) => (keywords.get(key) ? [[key, keywords.get(key)!] as const] : []))
  // Only libpq reads this form, so its sslmode has libpq's meaning.
  if (keywords.has('sslmode')) query.push(['uselibpqcompat', 'true'])
  const hosts = keywords.get('host') ?? keywords.get('hostaddr') ?? ''
  return addressUrls(hosts, keywords.get('port') ?? '', source, keywords.get('dbname'), query)
}

/** Pairs a list of hosts with one port or a list of ports, as libpq does. */
export function addressUrls(
  hostList: string,
  portList: string,
  source: string,
  database = '',
  query: readonly (readonly [string, string])[] = [],
): string[] {
  const items = (list: string): string[] =>
    list
      .replace(/[\s,]+$/, '')
      .split(',')
      .map((item) => item.trim())
  const hosts = items(hostList)
  const ports = items(portList)
  if (ports.length > 1 && ports.length !== hosts.length)
    throw usageError(
      `${source} has ${ports.length} ports, but not as many hosts. Give one port, or one for each.`,
    )
  if (hostList.includes('://')) throw usageError(`${source} has a URL in place of a host. Give it as a DSN.`)
  if (/[?#]/.test(database))
    throw usageError(`${source} has "?" or "#" in its database name, which pg cannot take.`)
  return hosts.map((host, index) => {
    if (/^[^/:]*:[^:]*$/.test(host))
      throw usageError(`${source} has a port in its host. Give the port apart.`)
    const address = { host: host.replace(/^\[(.*)\]$/, '$1'), port: ports[index] ?? ports[0] ?? '' }
    const pairs = [...Object.entries(address), ...query].filter(([, value]) => value !== '')
    const search = pairs.map(([key, value]) => `${key}=${encodeURIComponent(value)}`).join('&')
    return `postgres:///${encodeURI(database)}?${search}`
  })
}
