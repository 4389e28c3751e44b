// The package's own declarations import without file extensions, which NodeNext cannot resolve.
declare module '@dagrejs/dagre' {
  export interface Point {
    x: number;
    y: number;
  }

  /** `layout` fills in the centre. */
  export interface NodeLabel extends Partial<Point> {
    width: number;
    height: number;
  }

  /** The size and centre are those of the edge's text. */
  export interface EdgeLabel extends Partial<NodeLabel> {
    labelpos?: 'l' | 'c' | 'r';
    weight?: number;
    points?: Point[];
  }

  export class Graph {
    setGraph(options: Readonly<Record<string, string | number>>): this;
    setNode(id: string, label: NodeLabel): this;
    setEdge(from: string, to: string, label: EdgeLabel): this;
    graph(): { width?: number; height?: number };
    node(id: string): NodeLabel;
    edge(from: string, to: string): EdgeLabel;
  }

  export function layout(graph: Graph): void;
}
