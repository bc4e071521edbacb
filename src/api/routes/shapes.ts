/** What the API answers with. The console reads this file too, so it imports nothing of the host's. */
import { z } from 'zod';

export const hostSchema = z.object({
  version: z.string(),
  rtc: z.string(),
  isOperator: z.boolean(),
  isClustered: z.boolean(),
  hasTrunks: z.boolean(),
  tenants: z.array(
    z.object({ name: z.string(), domain: z.string(), needsToken: z.boolean(), sessions: z.int(), traceRate: z.int() }),
  ),
});

export const clusterSchema = z.object({
  isConnected: z.boolean().describe('To NATS'),
  trouble: z.string().optional().describe('Why JetStream cannot be used'),
  nodes: z.array(
    z.object({
      id: z.string().describe('New at each start'),
      name: z.string(),
      isSelf: z.boolean(),
      state: z.enum(['starting', 'up', 'draining', 'silent', 'lost', 'left']),
      version: z.string(),
      startedAt: z.string(),
      api: z.string(),
      users: z.int(),
      sessions: z.int(),
      partitions: z.int(),
      behind: z.array(z.string()).describe('Plugins in which it is not in step with the others'),
      hasOtherTenants: z.boolean().describe("Its realm, or its tenants' domains or grants, are not this node's"),
      backlog: z.int().describe('Bytes for it that it has yet to acknowledge'),
    }),
  ),
});

export const trunkSchema = z.object({
  tenant: z.string(),
  name: z.string(),
  isUp: z.boolean(),
  registration: z
    .enum(['registering', 'registered', 'failed', 'standby'])
    .optional()
    .describe('With the carrier. `standby` says that another node of the cluster registers'),
  problem: z.string().optional(),
  servers: z.array(z.object({ address: z.string(), isUp: z.boolean(), problem: z.string().optional() })),
  failovers: z.int().describe('Requests that went on to another of its servers'),
});

export const callSchema = z.object({
  id: z.string(),
  slp: z.string(),
  version: z.int().describe('That of the instance which the call is attached to, or was last'),
  control: z
    .enum(['plugin', 'relayed', 'unattached'])
    .describe('Its messages go to the plugin; or the host relays them; or it does, and the call has no instance'),
  hasOutlived: z.boolean().describe('Whether it has outlived an instance'),
  answeredAt: z.string().optional(),
  trace: z.string().optional().describe('The id of its trace, if it has had one'),
  legs: z.array(z.object({ userid: z.string(), dialogue: z.string(), state: z.string(), isLinked: z.boolean() })),
});

export const statusSchema = z.object({
  tenant: z.string(),
  name: z.string(),
  description: z.string().optional(),
  state: z.enum(['starting', 'running', 'asleep', 'failed', 'quarantined', 'removed']),
  version: z.int().optional().describe('The live version'),
  pinned: z.boolean().describe('Whether a rollback or a trial decides what runs, and not its folder'),
  trial: z.object({ version: z.int(), percent: z.number() }).optional(),
  draining: z.array(z.int()),
  roles: z.array(z.string()),
  runner: z.string(),
  tasks: z.int(),
  tasksEnded: z.int(),
  heapBytes: z.number(),
  cpuSeconds: z.number(),
  errors: z.int().describe('Since the host started'),
  limits: z.object({
    tasks: z.int(),
    memory: z.number(),
    cpuShare: z.number().optional().describe('Percent of a core'),
  }),
  lastError: z
    .object({
      time: z.string(),
      message: z.string(),
      source: z.object({ line: z.int(), column: z.int(), text: z.string() }).optional(),
    })
    .optional(),
});

export const versionSchema = z.object({
  version: z.int(),
  time: z.string(),
  origin: z.enum(['folder', 'upload']),
  codeHash: z.string(),
  percent: z.number().describe('Its share of new dialogues'),
});

export type PluginStatus = z.output<typeof statusSchema>;
export type VersionStatus = z.output<typeof versionSchema>;

export type HostStatus = z.output<typeof hostSchema>;
export type ClusterStatus = z.output<typeof clusterSchema>;
export type TrunkStatus = z.output<typeof trunkSchema>;
export type CallStatus = z.output<typeof callSchema>;

export const reloadSchema = z.object({
  isTaken: z.boolean(),
  /** Why the configuration stays as it was. */
  error: z.string().optional(),
  warnings: z.array(z.string()),
  /** The plugins whose folder is not what runs, and why. They never keep a configuration from being taken. */
  plugins: z.array(z.object({ tenant: z.string(), name: z.string(), problem: z.string() })),
});

export type ReloadReport = z.output<typeof reloadSchema>;
